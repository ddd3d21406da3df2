"""Give a finished solve its derivatives: by the implicit function theorem, or by its steps."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._jax.batching import across_batch, borrowed_unless
from jaxprox._jax.closure import detached, frozen, inexact, lift
from jaxprox.base import tree
from jaxprox.base.loop import unroll
from jaxprox.base.tree import Tree
from jaxprox.core import implicit
from jaxprox.core.candidate import Candidate
from jaxprox.core.expansion import by_entry
from jaxprox.core.problem import Problem
from jaxprox.core.result import History, Status
from jaxprox.core.solver import Solver
from jaxprox.core.splitting import inverse, times
from jaxprox.driver import multipliers
from jaxprox.driver.history import metrics_at
from jaxprox.driver.run import Outcome, Steps
from jaxprox.driver.settings import Settings
from jaxprox.driver.support_solve import support_shortcut
from jaxprox.projections._accuracy import with_derivatives
from jaxprox.stopping import distance


def differentiate(
    solver: Solver, problem: Problem, candidate: Candidate, outcome: Outcome, settings: Settings
) -> tuple[Tree, Array, Any]:
    """`x`, `f + g` there and the multipliers, as functions of the problem."""
    if candidate.own_measure is not None:
        message = (
            f"solvers.{solver._name} does not end at a fixed point of the problem alone, so it has "
            'no implicit derivative: pass diff="unroll".'
        )
        x, step = candidate.x, candidate.step_size
        sources = problem, solver, problem._f(x), problem._prox(x, step)
        x = implicit.without_derivative(x, sources, message)
        return x, problem._f(x) + problem._g(x), None

    ok = _has_derivative(problem, candidate.x, outcome, settings)
    if not settings.zero_fallback:
        return _implicit(problem, candidate, outcome, settings, {"ok": ok})
    rule = lambda: _implicit(problem, candidate, outcome, settings, {"ok": ok, "failure": 0.0})
    return _constant_unless(ok, rule)


def _constant_unless(ok: Array, fn: Callable[[], Any]) -> Any:
    """`fn()`, whose derivative is 0 unless `ok`, even if what it closes over is then NaN.

    Reverse mode would multiply that NaN by 0, and add it to the gradient that a batch shares. So
    for its derivative a problem that has failed takes the values of one that has not.
    """
    pure, constants = lift(fn)
    own, some_ok = frozen(constants), across_batch(jnp.any, ok)
    stand_in = lambda value, c: (
        with_derivatives(value, jnp.where(some_ok, c, value)) if inexact(c) else value
    )
    outputs = pure(list(map(stand_in, borrowed_unless(ok, own), constants)))
    return with_derivatives(pure(own), jax.tree.map(lambda v: jnp.where(ok, v, 0), outputs))


def _implicit(
    problem: Problem,
    candidate: Candidate,
    outcome: Outcome,
    settings: Settings,
    options: dict[str, Any],
) -> tuple[Tree, Array, Any]:
    options = settings.backward | options
    if (mapping := candidate.mapping) is not None:
        field = lambda x: tree.sub(x, mapping(x))
        x = implicit.fixed_point(candidate.x, field, symmetric=False, **options)
        return x, outcome.value, None

    stated, ok, y = problem._with_kinks_in_g(), options["ok"], None

    def grad(x: Tree) -> Tree:
        """At the solution alone. It is the check's own, so only a derivative evaluates `f`."""
        formula = tree.cast(stated._evaluate(x).grad, x)
        if outcome.grad is None:
            return formula
        return with_derivatives(tree.ravel_real(x)[1](outcome.grad), formula)

    if candidate.implicit_rule is not None:
        x, y, point, lagrangian = candidate.implicit_rule(**options)
    elif candidate.has_multipliers:
        x, y, point, lagrangian = _with_multipliers(stated, candidate, outcome.prox_step, options)
    else:
        step = outcome.prox_step
        if settings.stop == "residual":  # no check has measured the units of the entries
            step = detached(lambda: distance.prox_step(stated, candidate))
        x, point, lagrangian = _without_multipliers(stated, candidate.x, grad, step, options)

    if problem.prox._has_value:
        value = detached(lambda: outcome.value + stated._g(candidate.x))
        value = implicit.optimal_value(value, point, lagrangian, ok)
    else:  # the value is then f alone, which x does not minimise
        value = problem._f(x) + problem._g(x)

    solution = candidate._replace(x=x, multipliers=y)
    return x, value, multipliers.as_written(problem, solution, lambda: grad(x))


def _has_derivative(problem: Problem, x: Tree, outcome: Outcome, settings: Settings) -> Array:
    if problem.fun is None and problem.prox._is_set:  # any point of the set would do
        return jnp.array(False)
    status = outcome.status
    # A stall far from the solution, as at a kink of f, is not the work of rounding.
    stalled_close = (status == int(Status.STALLED)) & (outcome.error <= tree.eps(x) ** 0.5)
    ran_as_asked = (settings.tol == 0) & (status == int(Status.MAX_STEPS))
    return (status == int(Status.CONVERGED)) | stalled_close | ran_as_asked


def _with_multipliers(
    problem: Problem, candidate: Any, prox_step: Array, options: dict[str, Any]
) -> tuple[Tree, list[Tree], Tree, Callable[[Tree], Array]]:
    """In the units of the splitting, where the linear system is well scaled."""
    parts, x = candidate.splitting, candidate.x
    step = tree.max_abs(prox_step / parts.flat_units(x)[0] ** 2).astype(tree.real_dtype(x))
    smooth = parts.smooth(problem)
    pull = lambda v: tree.scale(step, smooth._evaluate(v).grad)
    w = tree.scale(step, list(map(times, inverse(parts.units.rows), candidate.multipliers)))
    u, w = parts.attach(parts.inward(x), w, step, pull, **options)

    def lagrangian(point: Any) -> Array:
        u, v, w = point
        return smooth._f(u) + parts.envelope(v, tree.add(w, parts.image(u)), step)

    v = tree.sub(tree.sub(u, pull(u)), parts.adjoint(w, u))
    y = tree.scale(1 / step, list(map(times, parts.units.rows, w)))
    return parts.outward(u), y, (u, v, w), lagrangian


def _without_multipliers(
    problem: Problem,
    x: Tree,
    grad: Callable[[Tree], Tree],
    prox_step: Array,
    options: dict[str, Any],
) -> tuple[Tree, Tree, Callable[[Tree], Array]]:
    """In the variables `u = x/√γ`, where each entry's prox step is 1 and its units are gone."""
    # A power of 2 changes no digit of x, and so keeps it on its kinks.
    flat = jnp.ldexp(jnp.ones_like(prox_step), jnp.frexp(prox_step)[1] // 2)
    root = jax.tree.map(jnp.real, tree.ravel_real(x)[1](flat))
    outward = lambda u: jax.tree.map(jnp.multiply, u, root)
    inward = lambda v: jax.tree.map(jnp.divide, v, root)
    step = outward(root) if by_entry(problem, x) else jnp.min(flat, initial=jnp.inf) ** 2
    prox = lambda v: v if problem.prox._is_zero else problem._prox(v, step)
    field = lambda u: outward(grad(outward(u)))
    shortcut = support_shortcut(problem, x, root)
    u = implicit.fixed_point(
        inward(x), field, lambda u: inward(prox(outward(u))), shortcut=shortcut, **options
    )

    def lagrangian(point: Any) -> Array:
        """`f`, plus the Moreau envelope of `g`."""
        x, v = point
        z = prox(v)
        return problem._f(x) + problem._g(z) + tree.squared_norm(inward(tree.sub(z, v))) / 2

    return outward(u), (outward(u), outward(tree.sub(u, field(u)))), lagrangian


def replay(
    solver: Solver, problem: Problem, x0: Tree, done: Steps, settings: Settings
) -> tuple[Tree, Any, History | None]:
    """`x`, the state and the history of a finished run, by steps that reverse mode can pass."""
    assert settings.unrolled_steps is not None
    problem, tol = problem._with(_unrolled=True), jnp.asarray(settings.tol, tree.real_dtype(x0))

    def recorded(state: Any, count: Array, history: Any) -> tuple[Any, Array, Any]:
        metrics = lambda: metrics_at(problem, state, history.residual[count], tol)
        return state, count, settings.recorder.write(history, count, state.x, metrics)

    def advance(carry: tuple[Any, Array, Any]) -> tuple[Any, Array, Any]:
        state, count, history = carry
        return recorded(solver.step(problem, state), count + 1, history)

    first = recorded(solver.init(problem, x0, settings.state), jnp.int32(0), done.history)
    unfinished = lambda carry: carry[1] < done.num_steps
    state, _, history = unroll(advance, first, unfinished, settings.unrolled_steps)
    # The point that was checked, to the last bit, with the derivatives of the replay.
    checked, replayed = (solver.candidate(problem, s).x for s in (done.state, state))
    x = jax.tree.map(
        lambda a, b: a + (b - lax.stop_gradient(b)), lax.stop_gradient(checked), replayed
    )
    return x, state, history
