"""The one implicit rule: derivatives of a point `x = resolvent(x − field(x))`.

For `f + g`, `field` is `γ∇f` and `resolvent` is the prox of `γg`. With `P` and `K` their Jacobians
and `M = I − K`, the derivative solves `(I − PM) dx = r`. Putting `dx = r + Pu` gives
`(P − PMP) u = PMr`, which is symmetric and lives on the range of `P`: the support or active set.
For a saddle point it is symmetric once the rows of the dual variables change sign. Where the
Jacobians have no symmetry, GMRES solves the first system as it stands.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxprox._jax import collectives, control
from jaxprox._jax.closure import inexact, lift
from jaxprox._jax.linear_solve import linear_solve
from jaxprox._jax.modes import plain_modes
from jaxprox.base import tree
from jaxprox.base.loop import iterate
from jaxprox.base.tree import Tree
from jaxprox.linalg.krylov import minres, solve_unsymmetric

Linear: TypeAlias = Callable[[Array], Array]
# (P, b, data) -> an approximate u with (P − PMP)u = b
Shortcut: TypeAlias = Callable[[Linear, Array, Any], Array]


def fixed_point(
    x: Tree,
    field: Callable[[Tree], Tree],
    resolvent: Callable[[Tree], Tree] | None = None,
    *,
    ok: Any = True,
    saddle: bool = False,
    tol: Any = None,
    max_steps: Any = None,
    shortcut: tuple[Shortcut, Tree] | None = None,
    iterates: bool = True,
    symmetric: bool = True,
    flat: Any = False,
    failure: Any = jnp.nan,
) -> Tree:
    """`x`, with the derivatives of the solution of `x = resolvent(x − field(x))`.

    They are taken in whatever the two functions close over, in both modes and to any order, and
    are `failure` if the linear solve fails.

    Args:
        x: the solution, found by other means (see `closure.detached`).
        field: has a symmetric Jacobian, of norm about 1 for good conditioning.
        resolvent: a prox, whose Jacobian is symmetric too. `None` solves `field(x) = 0`.
        ok: whether `x` is a solution. If not, the derivatives are `failure`.
        saddle: `x` is `(primal, dual)` and the Jacobian of `field` is `[[H, Aᵀ], [−A, 0]]`.
        tol: the relative residual of the linear solve; near rounding by default.
        max_steps: its limit on matrix products.
        shortcut: a direct solver to try first, and the arrays that it needs.
        iterates: whether MINRES follows that. If not, the direct solver also refines its answer.
        symmetric: if not, `field` may have any Jacobian.
        flat: whether the `H` of a `saddle` is 0. Then only its constraints move the primal part.
        failure: NaN or 0.
    """
    vector, unravel = tree.ravel_real(lax.stop_gradient(x))
    eps = tree.eps(x)
    primal_size = tree.ravel_real(x[0])[0].size if saddle else vector.size
    direct, direct_data = shortcut or (None, None)

    def on_vectors(fn: Callable[[Tree], Tree]) -> Linear:
        return lambda v: tree.ravel_real(tree.cast(fn(unravel(v)), x))[0]

    field_of, field_constants = lift(on_vectors(field), vector)
    resolvent_of, resolvent_constants = lift(on_vectors(resolvent or (lambda v: v)), vector)
    split = len(field_constants)
    settings = (
        ok,
        max(eps**0.75, 8 * eps) if tol is None else tol,
        1000 + min(20 * vector.size, 20_000) if max_steps is None else max_steps,
        direct_data,
        flat,
        failure,
    )

    def mapping(v: Array, constants: list[Any]) -> Array:
        return resolvent_of(constants[split:], v - field_of(constants[:split], v))

    @jax.custom_jvp
    def solution(v: Array, settings: Any, constants: list[Any]) -> Array:
        return v

    @functools.partial(solution.defjvp, symbolic_zeros=True)
    @plain_modes
    def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
        _, (ok, tol, max_steps, data, flat, failure), constants = primals
        v = solution(*primals)  # so that higher derivatives see how the point moves
        r, moved = _partial_jvp(functools.partial(mapping, v), constants, tangents[2])
        pull, K = jax.linearize(functools.partial(field_of, constants[:split]), v)
        _, P = jax.linearize(functools.partial(resolvent_of, constants[split:]), v - pull)
        signs = jnp.where(jnp.arange(v.size) < primal_size, 1, -1).astype(v.dtype)
        max_steps = jnp.where(ok, max_steps, 0)
        # Inside `shard_map`, all that a `custom_linear_solve` closes over must vary alike.
        closed_over = control.widened((tol, max_steps, data, signs, flat, failure), r)
        tol, max_steps, data, signs, flat, failure = closed_over

        def iterative(b: Array, budget: Array) -> tuple[Array, Array]:
            reduced = lambda u: signs * P(u - (p := P(u)) + K(p))
            return minres(reduced, signs * b, tol / 2, budget)

        def forward(inner: Any, r: Array, budget: Array) -> tuple[Array, Array]:
            u, count = inner(P(r - K(r)), budget)
            return r + P(u), count

        def backward(inner: Any, c: Array, budget: Array) -> tuple[Array, Array]:
            u, count = inner(P(signs * c), budget)
            return c + signs * ((p := P(u)) - K(p)), count

        def checked(way: Any, matvec: Linear, b: Array) -> Array:
            first: Any = direct and functools.partial(way, lambda b, _: (direct(P, b, data), 0))
            repeated: Any = functools.partial(way, iterative)
            if not symmetric:
                repeated = functools.partial(_unsymmetric, matvec, tol)
            elif not iterates:
                first, repeated = None, first
            w = _refine(first, repeated, (tol, max_steps, eps), matvec, b)
            if saddle:  # a vertex does not move with the costs, but rounding would show a move
                stays = flat & jnp.all(P(b)[primal_size:] == 0) & (signs > 0)
                w = jnp.where(stays, 0 * w, w)
            return jnp.where(jnp.isnan(w), jnp.asarray(failure, w.dtype), w)

        system = lambda w: w - P(w) + P(K(w))
        dv = linear_solve(
            system, r, *(functools.partial(checked, way) for way in (forward, backward))
        )
        return v, _nan_unless(ok, dv, moved, failure)

    return unravel(solution(vector, settings, field_constants + resolvent_constants))


def _unsymmetric(matvec: Linear, tol: Any, b: Array, budget: Array) -> tuple[Array, int]:
    rtol = tol / 2 / tree.norm(b)  # `b` is what is left of a vector of length 1
    return solve_unsymmetric(matvec, b, rtol=rtol, max_steps=budget)[0], 0


def optimal_value(value: Array, point: Tree, lagrangian: Callable[[Tree], Array], ok: Any) -> Array:
    """`value`, with the derivative of `lagrangian` in what it closes over, at a fixed `point`.

    That is the envelope theorem, so it needs no linear solve. `point` carries derivatives of its
    own, and they enter from the second order on.
    """
    lagrangian_of, constants = lift(lambda p: lagrangian(p).astype(value.dtype), point)

    @jax.custom_jvp
    def envelope(value: Array, point: Tree, ok: Any, constants: list[Any]) -> Array:
        return value

    @functools.partial(envelope.defjvp, symbolic_zeros=True)
    @plain_modes
    def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
        _, point, ok, constants = primals
        change, moved = _partial_jvp(lambda c: lagrangian_of(c, point), constants, tangents[3])
        return envelope(*primals), _nan_unless(ok, change, moved)

    return envelope(lax.stop_gradient(value), point, ok, constants)


def without_derivative(value: Tree, source: Tree, message: str | None = None) -> Tree:
    """`value`, which depends on `source` in a way that has no rule.

    Its derivative is NaN, or with a `message` an error, where it would otherwise be a silent 0.
    """

    @jax.custom_jvp
    def opaque(value: Tree, source: list[Any]) -> Tree:
        return value

    @opaque.defjvp
    @plain_modes
    def _(primals: Any, tangents: Any) -> tuple[Tree, Tree]:
        if message is not None:
            raise TypeError(message)
        spoil = lambda v, t: _nan_unless(False, t, tangents[1]) if inexact(v) else t
        return opaque(*primals), jax.tree.map(spoil, primals[0], tangents[0])

    return opaque(value, [leaf for leaf in jax.tree.leaves(source) if inexact(leaf)])


def _partial_jvp(
    fn: Callable[[list[Any]], Array], constants: list[Any], tangents: list[Any]
) -> tuple[Array, list[Array]]:
    """The derivative of `fn` along the tangents that are not zero, and those tangents."""
    moving = [
        i
        for i, t in enumerate(tangents)
        if not isinstance(t, SymbolicZero) and inexact(constants[i])
    ]

    def restricted(*values: Array) -> Array:
        changed = dict(zip(moving, values, strict=True))
        return fn([changed.get(i, c) for i, c in enumerate(constants)])

    moved = [tangents[i] for i in moving]
    return jax.jvp(restricted, [constants[i] for i in moving], moved)[1], moved


def _nan_unless(ok: Any, tangent: Array, inputs: list[Array], failure: Any = jnp.nan) -> Array:
    """`tangent`, or if not `ok` the `failure` in both modes.

    The NaN is tied to every input, as a prox may mask its own part to a clean 0. A zero cotangent
    stays zero, so a failed problem that the user masks out of a batch harms no other.
    """
    if ok is True:
        return tangent
    ok, failure = control.widened((ok, jnp.asarray(failure, tangent.dtype)), tangent)
    tie = sum(jnp.sum(t).real.astype(tangent.dtype) for t in inputs)
    tie = collectives.total_like(tie, tangent)
    return lax.custom_linear_solve(
        lambda t: t,
        tangent + jnp.where(ok, 0, tie),
        lambda _, t: jnp.where(ok, t, failure),
        lambda _, t: jnp.where(ok | jnp.all(t == 0), t, failure),
    )


def _refine(first: Any, solve: Any, limits: Any, matvec: Linear, b: Array) -> Array:
    """Solve `matvec(w) = b` by rounds of `solve` on the true residual; NaN if it stays large."""
    (tol, max_steps, eps), norm = limits, tree.norm(b)
    unit = tree.ratio(b, norm)  # so that 1e-200 and 1e200 are as good as 1

    def improve(solve: Any, carry: "_Round") -> "_Round":
        change, count = solve(carry.residual, max_steps - carry.used)
        residual = unit - matvec(carry.w + change)
        error = jnp.sqrt(tree.squared_norm(residual))
        gaining, found = error < carry.error / 2, (carry.w + change, residual, error)
        w, residual, error = tree.where(error < carry.error, found, carry[:3])
        return _Round(w, residual, error, gaining, carry.used + count)

    error = jnp.where(norm == 0, 0, jnp.inf).astype(b.dtype)
    start = _Round(jnp.zeros_like(b), unit, error, jnp.array(True), jnp.int32(0))
    if first is not None:
        tried = improve(first, start)
        start = tree.where(tried.error < 1e-2, tried, start)
    unfinished = lambda c: (c.error > tol) & c.gaining & (c.used < max_steps)
    end, _ = iterate(functools.partial(improve, solve), start, unfinished, 8)
    # Rounding may stop an ill-conditioned solve above `tol`; running out of steps is no excuse.
    solved = (end.error <= tol) | ((end.error <= eps**0.4) & (end.used < max_steps))
    return jnp.where(solved, end.w * norm, jnp.nan)


class _Round(NamedTuple):
    w: Array
    residual: Array
    error: Array
    gaining: Array
    used: Array
