"""The hinge loss with a ridge, by the method of multipliers with Newton steps inside.

With slacks `r = 1 − y·Ax` and multipliers `a` in `[0, 1]`, the augmented Lagrangian is piecewise
quadratic, with gradient `Λx − Aᵀ(w·y·clip(a + σr))`. A Newton step that stays on its piece
minimises it. Then `a` becomes `clip(a + σr)`. Unlike a first-order method, this does not slow down
as the ridge `Λ` fades and the problem becomes a linear program.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxprox._jax.closure import detached
from jaxprox.base import tree
from jaxprox.core.candidate import Candidate, Verdict
from jaxprox.core.problem import Problem
from jaxprox.core.solver import Solver, start_status
from jaxprox.core.splitting import Splitting, Units
from jaxprox.core.tolerances import ROUNDING
from jaxprox.linalg.krylov import cg
from jaxprox.linalg.linear_maps import dot
from jaxprox.linalg.row_norms import row_norms
from jaxprox.solvers._hinge_dual import solve_dual
from jaxprox.solvers._polish import can_polish, polished
from jaxprox.steps._line_search import line_minimum

_GROWTH = 4  # of σ, when an update of the multipliers leaves much of the infeasibility
_CG_STEPS = 2000
_CG_RTOL = 1e-3  # a rougher step can seem to stay on its piece when the exact one would not


class HingeState(NamedTuple):
    x: Array
    slack: Array  # updated by differences, so that σ does not multiply the rounding of `Ax`
    anchor: Array
    sigma: Array
    row_factors: Array  # on σ
    gap: Array  # the infeasibility at the last update of `anchor`
    step_size: Array
    residual: Array
    status: Array

    @property
    def pressure(self) -> Array:
        return self.anchor + self.sigma * self.row_factors * self.slack


class HingeNewton(Solver):
    """For `losses.hinge` on a `Design`, with `prox.squared_l2`."""

    block: Array | None  # the design times `basis`; `None` takes conjugate gradients
    basis: Array | None  # spans the steps of a wide problem, and is orthogonal in `Λ`

    def step(self, problem: Problem, state: HingeState) -> HingeState:
        A, y, w, ridge = _parts(problem)
        x, sigma, pressure = state.x, state.sigma, state.pressure
        sigmas = sigma * state.row_factors
        dual = jnp.clip(pressure, 0, 1)
        grad = ridge * x - A.adjoint(w * y * dual, x)
        curvatures, least = sigmas * w * (_piece(pressure) == 1), sigma * jnp.mean(w)
        direction = -self._newton(A, curvatures, least, ridge, grad, state.residual)
        rise = y * A(direction)
        first, curvature = tree.vdot(grad, direction), tree.vdot(ridge * direction, direction)
        relief = lambda t: dual - jnp.clip(pressure - t * sigmas * rise, 0, 1)
        t = line_minimum(
            lambda t: first + t * curvature + jnp.sum(w * rise * relief(t)), 1 + 0 * sigma
        )
        moved = state._replace(x=x + t * direction, slack=state.slack - t * rise)

        dual, eps = jnp.clip(moved.pressure, 0, 1), tree.eps(x)
        change = tree.ratio(t * tree.norm(direction), tree.norm(moved.x))
        settled = jnp.all((_piece(moved.pressure) == _piece(pressure)) | (w == 0)) | (change < eps)
        gap = tree.norm(jnp.where(w > 0, (dual - state.anchor) / sigmas, 0)) / len(y) ** 0.5
        slow = gap > jnp.maximum(state.gap / 10, eps * tree.max_abs(x))
        # On one piece Newton's step is 1, unless σ is so large that the damping drowns the ridge.
        factor = jnp.where(jnp.abs(t - 1) > 0.25, 1 / _GROWTH, jnp.where(slow, _GROWTH, 1))
        sigma = jnp.clip(sigma * factor.astype(x.dtype), _first_sigma(ridge), 1 / eps)
        updated = moved._replace(anchor=dual, sigma=sigma, gap=gap)
        return tree.where(settled, updated, moved)._replace(
            residual=jnp.maximum(gap, change), status=start_status(moved.x)
        )

    def _newton(
        self, A: Any, curvature: Array, least: Array, ridge: Array, grad: Array, rtol: Array
    ) -> Array:
        """Solve `(Λ + Aᵀ·diag(curvature)·A) d = grad`, damped as much as rounding requires."""
        eps = tree.eps(grad)
        if self.block is None:
            diagonal = ridge + A.column_norms(curvature) ** 2 + eps * least
            product = lambda v: (ridge + eps * diagonal) * v + A.adjoint(curvature * A(v), v)
            # On wide data the matrix is Λ plus one of low rank, which another scaling would hide.
            scaling = jnp.where((ridge > 0) & _is_wide(A), ridge, diagonal)
            return cg(product, grad, jnp.clip(rtol, eps**0.5, _CG_RTOL), _CG_STEPS, scaling)[0]
        basis = self.basis
        if basis is not None:
            ridge, grad = dot(ridge, basis**2), dot(grad, basis)
        hessian = dot(self.block.T * curvature[None], self.block) + jnp.diag(ridge)
        diagonal = jnp.diag(hessian)
        scale = lax.rsqrt(jnp.where(diagonal > 0, diagonal, eps * least))
        damping = 8 * eps * len(grad) ** 0.5 * jnp.eye(len(grad), dtype=grad.dtype)
        factor = jnp.linalg.cholesky(scale[:, None] * hessian * scale[None] + damping)
        direction = scale * cho_solve((factor, True), scale * grad)
        return direction if basis is None else dot(basis, direction)

    def init(self, problem: Problem, x0: Array, previous: Any = None) -> HingeState:
        A, y, w, ridge = _parts(problem)
        one = jnp.ones((), x0.dtype)
        x, anchor, row_factors = x0, jnp.zeros_like(y), one
        if self.block is None and _is_wide(A):
            x, anchor, row_factors = detached(lambda: _wide_start(problem, x0))
        slack, sigma = 1 - y * A(x), _first_sigma(ridge)
        status = start_status(slack, w, ridge)
        return HingeState(
            x=x,
            slack=slack,
            anchor=anchor,
            sigma=sigma,
            row_factors=row_factors,
            gap=jnp.inf * one,
            step_size=one,
            residual=one,
            status=status,
        )

    def validate(self, problem: Problem, x: Array) -> None:
        """The SVM states the problem, so it is always of the right form."""

    def candidate(self, problem: Problem, state: HingeState) -> Candidate:
        _, y, w, _ = _parts(problem)
        term = problem.fun._as_operator()._terms(state.x)[0]
        column_length = jnp.asarray(len(y) ** 0.5, y.dtype)  # as for a standardised column
        # With separable classes every force is as small as the ridge's.
        force = problem.prox._summands()[0].g._subgradient(state.x)
        return Candidate(
            x=state.x,
            step_size=jnp.fmax(tree.norm(state.x) / tree.norm(force), 1),
            splitting=Splitting(problem.prox, [term], Units(None, [1 / column_length])),
            multipliers=[-w * y * jnp.clip(state.pressure, 0, 1)],
        )

    def restart(self, problem: Problem, state: HingeState, verdict: Verdict) -> HingeState:
        if not can_polish(verdict):
            return state
        x, (y,), better = polished(problem, self.candidate(problem, state), verdict)
        return tree.where(better, moved_to(problem, state, x, y / len(y) ** 0.5), state)


def moved_to(problem: Problem, state: HingeState, x: Array, multipliers: Array) -> HingeState:
    """`state` at another point, with those multipliers of `Ax`."""
    A, y, w, _ = _parts(problem)
    dual = jnp.clip(jnp.where(w > 0, -y * multipliers / w, 0), 0, 1)
    # σ would multiply the rounding of a slack on the margin, but a true one must be kept.
    slack, rounding = 1 - y * A(x), ROUNDING * tree.eps(x) * (1 + tree.norm(x))
    slack = jnp.where((dual > 0) & (dual < 1) & (jnp.abs(slack) <= rounding), 0, slack)
    return state._replace(x=x, slack=slack, anchor=dual, residual=0 * state.residual)


def _parts(problem: Any) -> tuple[Any, Array, Array, Array]:
    loss = problem.fun
    weights = jnp.broadcast_to(loss.weights, loss.target.shape)
    return loss.A, loss.target, weights, problem.prox.weight


def _is_wide(A: Any) -> bool:
    return A.shape[0] < A.shape[1]


def _wide_start(problem: Problem, x0: Array) -> tuple[Array, Array, Array]:
    """The better of `x0` and the dual's point, its multipliers, and each row's factor on σ."""
    A, y, w, ridge = _parts(problem)
    squares = row_norms(A, jnp.where(ridge > 0, lax.rsqrt(ridge), 0)) ** 2
    typical = jnp.nan_to_num(jnp.exp(jnp.mean(jnp.log(squares), where=squares > 0)), nan=1)
    x, anchor = solve_dual(A, y, w, ridge, squares, typical)
    value = lambda v: problem._f(v) + problem._g(v)
    # With these factors each row adds about as much to the Hessian, which halves the products.
    return jnp.where(value(x) < value(x0), x, x0), anchor, typical / (squares + typical / 10)


def _first_sigma(ridge: Array) -> Array:
    """Separable classes have multipliers as small as the ridge, which a large σ would drown."""
    return jnp.fmin(1, 100 * jnp.exp(jnp.mean(jnp.log(ridge), where=ridge > 0)))


def _piece(pressure: Array) -> Array:
    """0 for a row beyond the margin, 1 for one on it, and 2 for one inside."""
    return (pressure > 0).astype(jnp.int8) + (pressure >= 1)
