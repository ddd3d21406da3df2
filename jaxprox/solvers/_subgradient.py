"""The subgradient method."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._jax.closure import detached
from jaxprox.base import inputs, tree
from jaxprox.base.struct import static
from jaxprox.base.tree import Tree
from jaxprox.core import implicit
from jaxprox.core.candidate import Candidate
from jaxprox.core.loss import Point
from jaxprox.core.problem import Problem
from jaxprox.core.result import Status
from jaxprox.core.solver import Solver, nears_overflow, start_status, status_if
from jaxprox.core.unrolling import may_be_unrolled
from jaxprox.steps._exact import Exact
from jaxprox.steps._line_search import along, line_minimum
from jaxprox.steps._polyak import Polyak
from jaxprox.steps._rule import Rule
from jaxprox.steps._schedules import Schedule, as_rule


class SubgradientState(NamedTuple):
    x: Tree  # the output so far
    point: Point  # the last iterate
    value: Array  # f + g there
    best: Array  # f + g at `x`, if that is the best iterate
    weight: Array  # the sum of the steps
    num_steps: Array
    unit: Array  # the scale of the default step
    origin: Array  # ‖x0‖
    step_size: Array
    residual: Array
    status: Array


class Subgradient(Solver):
    rule: Rule | None
    normalize: bool = static()
    output: str = static()
    min_norm: bool = static()

    _unrolls = True

    def step(self, problem: Problem, state: SubgradientState) -> SubgradientState:
        here = problem._current(state.point)
        if not problem._fixed:
            state = state._replace(point=here, value=here.value + problem._g(here.x))
        d = self._direction(problem, here)
        size = self._size(problem, state, d)
        v = tree.add_scaled(here.x, -size, d)
        x = self._settle(problem, here.x, v) if self.min_norm else problem._prox(v, size)
        end = problem._evaluate(x)

        value, weight = end.value + problem._g(x), state.weight + size
        output = {
            "last": lambda: x,
            "best": lambda: tree.where(value <= state.best, x, state.x),
            "average": lambda: tree.add_scaled(
                state.x, tree.ratio(size, weight), tree.sub(here.x, state.x)
            ),
        }[self.output]()
        new = state._replace(point=end, value=value, weight=weight, num_steps=state.num_steps + 1)
        residual = detached(lambda: self._evidence(problem, new, size))
        # The evidence is about the last iterate, so that is the one to return on it.
        proven = residual <= 8 * tree.eps(x)
        if self.output == "best":
            residual = jnp.where(proven | (value <= state.best), residual, state.residual)
        elif self.output == "average":
            residual = jnp.where(proven, residual, 1)
        new = new._replace(x=tree.where(proven, x, output), best=jnp.minimum(value, state.best))

        finite = tree.all_finite((end, value))
        blown = nears_overflow(tree.squared_norm(x), value) | jnp.isinf(value)
        status = status_if((blown, Status.DIVERGED), (~finite, Status.NON_FINITE))
        new = tree.where(finite, new._replace(step_size=size, residual=residual), state)
        return new._replace(status=status)

    def _direction(self, problem: Problem, point: Point) -> Tree:
        return _shortest(problem, point) if self.min_norm else point.grad

    def _size(self, problem: Problem, state: SubgradientState, d: Tree) -> Array:
        """The factor on the unnormalised `d`."""
        dtype = state.value.dtype
        if isinstance(self.rule, Polyak):
            return self.rule._size(state.value, tree.norm(self._whole(problem, state.point)))
        if isinstance(self.rule, Exact):
            slope = along(state.point.x, tree.scale(-1, d), lambda x: _ahead(problem, x, d))
            guess = jnp.where(state.step_size > 0, state.step_size, state.unit)
            size = detached(lambda: line_minimum(slope, guess))
            return _on_line(problem, state.point.x, d, size) if may_be_unrolled(problem) else size
        if isinstance(self.rule, Schedule):
            size = self.rule(state.num_steps).astype(dtype)
        else:
            size = state.unit / jnp.sqrt(state.num_steps.astype(dtype) + 1)
        norm = tree.norm(d)
        return size / jnp.where(norm > 0, norm, 1) if self.normalize else size

    def _whole(self, problem: Problem, point: Point) -> Tree:
        """A subgradient of `f + g`, where a constraint adds nothing unless `min_norm` is on."""
        g = problem.prox
        if self.min_norm:
            return _shortest(problem, point)
        if g._is_set or not g._has_value:
            return point.grad
        return tree.add(point.grad, tree.cast(g._subgradient(point.x), point.x))

    def _settle(self, problem: Problem, old: Tree, new: Tree) -> Tree:
        """Land on a kink at 0 that the step reached but for rounding, and stay in the domain."""
        snap = lambda a, b: jnp.where(jnp.abs(b) <= 8 * tree.eps(a) * jnp.abs(a), 0, b)
        return problem._into_domain(jax.tree.map(snap, old, new))

    def _evidence(self, problem: Problem, state: SubgradientState, size: Array) -> Array:
        """Small only if a subgradient of `f + g` is about 0, or `f_star` is reached."""
        point, x = state.point, state.point.x
        slope = tree.norm(point.grad)
        length = jnp.maximum(tree.norm(x), tree.eps(x) * state.origin)
        if self.min_norm:
            residual = tree.ratio(tree.norm(_shortest(problem, point)), slope)
        else:
            step = jnp.where(
                (length > 0) & (slope > 0), length / slope, jnp.where(size > 0, size, 1)
            )
            moved = tree.norm(
                tree.sub(problem._prox(tree.add_scaled(x, -step, point.grad), step), x)
            )
            residual = tree.ratio(moved, step * slope)
        if isinstance(self.rule, Polyak):
            gap = state.value - self.rule.f_star - 2 * tree.eps(x) * jnp.abs(state.value)
            distance = tree.ratio(
                jnp.maximum(gap, 0), length * tree.norm(self._whole(problem, point))
            )
            residual = jnp.minimum(residual, distance)
        return jnp.minimum(residual, 1).astype(slope.dtype)

    def init(self, problem: Problem, x0: Tree, previous: Any = None) -> SubgradientState:
        x = problem._into_domain(x0)
        point = problem._evaluate(x)
        value, zero = point.value + problem._g(x), jnp.zeros_like(point.value)
        norm, slope = tree.norm(x), tree.norm(point.grad)
        state = SubgradientState(
            x=x,
            point=point,
            value=value,
            best=value,
            weight=zero,
            num_steps=jnp.int32(0),
            unit=tree.or_one(norm) / (1 if self.normalize else tree.or_one(slope)),
            origin=norm,
            step_size=zero,
            residual=zero,
            status=start_status(point, value),
        )
        size = self._size(problem, state, self._direction(problem, point))
        residual = detached(lambda: self._evidence(problem, state, size))
        state = state._replace(step_size=size, residual=residual)
        if previous is None:
            return state
        last = problem._evaluate(problem._into_domain(previous.point.x))
        kept = {name: getattr(previous, name) for name in ("weight", "num_steps", "unit", "origin")}
        return state._replace(point=last, value=last.value + problem._g(last.x), **kept)

    def validate(self, problem: Problem, x: Tree) -> None:
        g = problem.prox
        if self.min_norm and (not g._separable or not g._has_value or tree.is_complex(x)):
            lack = "`min_norm` needs a subdifferential for each real entry"
            self._refuse(g._name, lack, "proximal_gradient")

    def candidate(self, problem: Problem, state: SubgradientState) -> Candidate:
        return Candidate(x=state.x, step_size=state.step_size, own_measure=state.residual)


def _shortest(problem: Problem, point: Point) -> Tree:
    """The element of `∇f + ∂g` nearest to 0."""
    nearest = lambda grad, low, high: jnp.clip(0, grad + low, grad + high).astype(grad.dtype)
    return jax.tree.map(nearest, point.grad, *problem.prox._subdifferential(point.x))


def _ahead(problem: Problem, x: Tree, d: Tree) -> Tree:
    """The subgradient of `f + g` that gives its one-sided slope along `−d`."""
    side = lambda grad, u, low, high: jnp.where(u == 0, 0, grad + jnp.where(u < 0, high, low))
    return jax.tree.map(side, problem._evaluate(x).grad, d, *problem.prox._subdifferential(x))


def _on_line(problem: Problem, x: Tree, d: Tree, size: Array) -> Array:
    """`size`, with the derivatives of the minimiser of `f + g` along `−d`.

    The slope may jump there, so it has no root to follow. The difference between the values just
    beyond and just before the minimiser has one, at a kink as at a smooth minimum.
    """
    margin = tree.eps(x) ** 0.5 * size

    def value(t: Array) -> Array:
        v = tree.add_scaled(x, -t, d)
        inside = problem._into_domain(v)
        # An exact penalty turns the edge of the domain into a kink.
        return (
            problem._f(inside) + problem._g(inside) + tree.norm(d) * tree.norm(tree.sub(v, inside))
        )

    gap = lambda t: value(t + margin) - value(t - margin)
    # After a step of 0, or one within rounding, the two sides cannot be told apart.
    is_resolved = margin * tree.norm(d) > tree.eps(x) * tree.norm(x)
    is_resolved &= detached(lambda: jax.grad(gap)(size) > 0)
    return implicit.fixed_point(size, lambda t: jnp.where(is_resolved, gap(t), t))


def subgradient(
    step_size: Any = None, normalize: bool = False, output: str = "best", min_norm: bool = False
) -> Solver:
    """`x ← g(x − γd, γ)`, where autodiff supplies a subgradient `d` of an `f` with kinks.

    It has no cheap certificate, so it normally ends in `MAX_STEPS`, with no warning. It converges
    only on evidence: a zero subgradient, or `f_star` reached. Its derivatives need `diff="unroll"`.

    Args:
        step_size: a number, an optax schedule, `steps.diminishing`, `steps.geometric`,
            `steps.polyak`, or with `min_norm` `steps.exact`. The default is diminishing, with a
            first move as long as `x0` (1, if that is 0).
        normalize: divide a number or a schedule by `‖d‖`.
        output: the `"best"` iterate, their step-weighted `"average"`, or the `"last"`.
        min_norm: take no prox, but step along the shortest element of `∇f + ∂g`.

    Examples:
        >>> median = lambda x: jnp.sum(jnp.abs(x - jnp.array([1.0, 2.0, 9.0])))
        >>> print(minimize(median, 0.0, solver=solvers.subgradient()).x.round(3))
        2.0
    """
    inputs.one_of(output, "output", "best", "average", "last")
    rule = None if step_size is None else as_rule(step_size)
    if rule is not None and (rule._searches or (isinstance(rule, Exact) and not min_norm)):
        raise ValueError(
            f"solvers.subgradient cannot take {rule._name}: a subgradient need not point downhill. "
            "Use steps.diminishing, or steps.exact with `min_norm=True`."
        )
    return Subgradient(rule, bool(normalize), output, bool(min_norm))
