"""The properties that every proximal operator has, as a test."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox._jax.modes import plain_modes
from jaxprox._jax.program_cache import compiled
from jaxprox.base import inputs, tree
from jaxprox.base.function import as_function
from jaxprox.base.tree import Tree
from jaxprox.core.custom import Custom
from jaxprox.core.operator import Operator, as_operator, is_factory


class _Call(NamedTuple):
    """`z = g(x, step)`, on real vectors in float64."""

    x: np.ndarray
    step: float
    z: np.ndarray

    @property
    def size(self) -> float:
        return _norm(self.x) + _norm(self.z)


class _Subject:
    """An operator as NumPy functions of one real vector."""

    def __init__(self, g: Operator, like: Tree, tol: float) -> None:
        self.g, self.like, self.tol = g, like, tol
        self.dtype = tree.real_dtype(like)

    def run(self, kernel: Callable[..., Any], *args: Any) -> Any:
        output = kernel(self.g, self.like, *(np.asarray(a, self.dtype) for a in args))
        return jax.tree.map(lambda v: np.asarray(v, np.float64), output)

    def call(self, x: np.ndarray, step: float) -> _Call:
        return _Call(x.astype(self.dtype).astype(np.float64), step, self.run(_prox, x, step))

    def require(self, holds: Any, name: str, detail: str, call: _Call) -> None:
        if not holds:
            x, z = (np.array2string(v, precision=6, threshold=12) for v in (call.x, call.z))
            raise AssertionError(
                f"{self.g._name} fails the check of {name}: {detail}.\n"
                f"At x = {x} (flattened) and step {call.step:g}, it gives z = {z}."
            )

    def agree(self, a: np.ndarray, b: np.ndarray, name: str, detail: str, call: _Call) -> None:
        error = _norm(a - b)
        self.require(error <= self.tol * call.size, name, f"{detail} by {error:.3g}", call)


@plain_modes
def check_prox(
    g: Any,
    x: Tree,
    *,
    steps: Sequence[float] = (0.2, 1.0, 5.0),
    conjugate: Operator | None = None,
    derivatives: bool = True,
    samples: int = 6,
    seed: int = 0,
    tol: Any = None,
) -> None:
    """Test that `g` is a proximal operator, at `x` and at random points of a like size.

    With `z = g(x, step)`, the properties are:

    - finiteness: `z` is finite.
    - membership and optimality, if `g` has a value: `z` is in the domain, and no other point tried
      has a lower `step·g(z) + ½‖z − x‖²` (for a convex `g`, by the margin that convexity promises).
    - firm non-expansiveness, if `g` is convex: `‖z − z′‖² ≤ ⟨z − z′, x − x′⟩`.
    - idempotence, for a set: `g(z) = z`.
    - step consistency: a shorter step from a point between `z` and `x` leads to `z` too.
    - Moreau's identity, given `conjugate`: `x = z + step·conjugate(x/step, 1/step)`.
    - derivatives, in `x` and `step`: finite, equal to finite differences at the random points, and
      the same in both modes; the Jacobian is symmetric.

    Args:
        g: an operator, or a function `(x, step) -> z`, which is taken to be convex.
        x: a typical input. It fixes the structure, dtype and scale of the points.
        steps: the positive steps to try.
        conjugate: an independent operator for the conjugate of `g`.
        derivatives: whether to check them.
        samples: the number of random points.
        seed: the seed for those.
        tol: the relative error to allow; by default the square root of machine epsilon.

    Raises:
        AssertionError: names the first property that fails, and the point.

    Examples:
        >>> from jaxprox.diagnostics import check_prox
        >>> check_prox(prox.l1(0.5), jnp.ones(3))
        >>> check_prox(prox.custom(lambda x, step: prox.soft_threshold(x, 0.5)), jnp.ones(3))
        Traceback (most recent call last):
        AssertionError: custom fails the check of step consistency: ...
    """
    if callable(g) and not isinstance(g, Operator) and not is_factory(g):
        g = Custom(as_function(g, "g"))
    g = as_operator(g, "g")
    if inputs.is_traced((g, x)):
        raise TypeError("`g` and `x` must be concrete: call check_prox outside jit, vmap and grad.")
    x = g._accept(inputs.finite(inputs.as_tree(x, "x"), "x"))
    lengths = np.ravel(inputs.positive(inputs.as_array(steps, "steps"), "steps")).tolist()
    if not lengths or not tree.size(x):
        raise ValueError("`x` and `steps` must each have at least one entry, got none.")
    tol = tree.eps(x) ** 0.5 if tol is None else inputs.positive(tol, "tol", scalar=True)
    subject, rng = _Subject(g, x, float(tol)), np.random.default_rng(seed)

    given = np.asarray(tree.ravel_real(x)[0], np.float64)
    unit = np.abs(given).max() or 1.0
    spreads = itertools.islice(itertools.cycle([1, 0.2, 5]), inputs.as_count(samples, "samples"))
    points = [given, *(unit * spread * rng.normal(size=given.size) for spread in spreads)]
    calls = [subject.call(point, step) for point in points for step in lengths]
    for call in calls:
        subject.require(np.isfinite(call.z).all(), "finiteness", "z is not finite", call)
    if g._has_value:
        _check_optimality(subject, calls, rng)
    if g._convex:
        _check_firmness(subject, calls)
    for call in calls:
        _check_steps(subject, call)
    if conjugate is not None:
        _check_moreau(subject, _Subject(as_operator(conjugate, "conjugate"), x, subject.tol), calls)
    if derivatives:
        for i, call in enumerate(calls):
            dx = max(np.abs(call.x).max(), 0.1 * unit) * rng.normal(size=given.size)
            # The given point may lie on a kink, where differences tell nothing.
            _check_derivatives(subject, call, dx, generic=i >= len(lengths))


def _check_optimality(subject: _Subject, calls: list[_Call], rng: np.random.Generator) -> None:
    valued = lambda points: [(u, subject.run(_value, u)) for u in points]
    answers = valued(call.z for call in calls)
    for call, (_, value) in zip(calls, answers, strict=True):
        subject.require(np.isfinite(value), "membership", f"g(z) is {value}", call)
    shared = answers + valued([0 * calls[0].x, *(call.x for call in calls)])
    for call, (_, value) in zip(calls, answers, strict=True):
        x, step, z = call
        nudge = 0.01 * np.abs(x).max() * rng.normal(size=x.size)
        near = [subject.call(x + side * nudge, step).z for side in (1, -1)]
        near += [z + fraction * way for fraction in (0.01, -0.01) for way in (x - z, z)]
        # A misplaced jump shows in the entry that barely survived, or in the one that moved most.
        entries = np.arange(x.size)
        near += [np.where(entries == np.argmin(np.where(z == 0, np.inf, abs(z))), 0, z)]
        near += [np.where(entries == np.argmax(abs(x - z)), x, z)]
        for u, rival in shared + valued(near):
            curve = 0 if subject.g._convex else _norm(u - z) ** 2 / 2
            gain = step * (value - rival) + (x - z) @ (u - z) - curve
            size = step * (abs(value) + abs(rival)) + call.size * (call.size + _norm(u))
            holds = rival == np.inf or gain <= subject.tol * size
            subject.require(holds, "optimality", f"another point does better by {gain:.3g}", call)


def _check_firmness(subject: _Subject, calls: list[_Call]) -> None:
    for a, b in itertools.combinations(calls, 2):
        if a.step == b.step:
            excess = (a.z - b.z) @ ((a.z - b.z) - (a.x - b.x))
            holds = excess <= subject.tol * (a.size + b.size) ** 2
            detail = f"‖z − z′‖² exceeds ⟨z − z′, x − x′⟩ by {excess:.3g}; is g convex?"
            subject.require(holds, "firm non-expansiveness", detail, a)


def _check_steps(subject: _Subject, call: _Call) -> None:
    x, step, z = call
    if subject.g._is_set:
        subject.agree(subject.call(z, step).z, z, "idempotence", "g(z) misses z", call)
    halfway = subject.call((x + z) / 2, step / 2).z
    subject.agree(halfway, z, "step consistency", "g((x + z)/2, step/2) misses z", call)


def _check_moreau(subject: _Subject, dual: _Subject, calls: list[_Call]) -> None:
    for call in calls:
        x, step, z = call
        whole = z + step * dual.call(x / step, 1 / step).z
        subject.agree(whole, x, "Moreau's identity", "the two parts miss x", call)


def _check_derivatives(subject: _Subject, call: _Call, dx: np.ndarray, generic: bool) -> None:
    x, step, z = call
    by_x, by_step, back_x, back_step = subject.run(_derivatives, x, step, dx)
    finite = all(np.isfinite(v).all() for v in (by_x, by_step, back_x, back_step))
    subject.require(finite, "finite derivatives", "one is NaN or infinite", call)

    h = tree.eps(subject.like) ** (1 / 3)
    size = call.size + _norm(dx)
    moves = [("x", by_x, dx, 0), ("step", step * by_step, 0 * dx, step)]
    for name, exact, way, rate in moves if generic else []:
        ahead, behind = ((subject.call(x + s * way, step + s * rate).z - z) / s for s in (h, -h))
        error = _norm(exact - (ahead + behind) / 2)
        # Across a kink the two sides differ, and any value between them will do.
        holds = error <= _norm(ahead - behind) + subject.tol**0.5 * size
        detail = f"the one in {name} misses finite differences by {error:.3g}"
        subject.require(holds, "derivatives", detail, call)

    slack = subject.tol**0.75 * size
    holds = _norm(by_x - back_x) <= slack
    subject.require(holds, "symmetry", "the Jacobian differs from its transpose", call)
    holds = step * abs(by_step @ dx - back_step) <= slack * _norm(dx)
    subject.require(holds, "derivatives", "forward and reverse mode differ in step", call)


def _norm(v: np.ndarray) -> float:
    return float(np.linalg.norm(v))


def _apply(g: Operator, like: Tree, x: Array, step: Array) -> Array:
    return tree.ravel_real(g(tree.ravel_real(like)[1](x), step))[0]


_prox = compiled(_apply)


@compiled
def _value(g: Operator, like: Tree, x: Array) -> Array:
    return g.value(tree.ravel_real(like)[1](x))


@compiled
def _derivatives(g: Operator, like: Tree, x: Array, step: Array, dx: Array) -> tuple[Array, ...]:
    _, push = jax.linearize(lambda v, t: _apply(g, like, v, t), x, step)
    both = jax.vmap(push)(jnp.stack([dx, 0 * dx]), jnp.arange(2, dtype=step.dtype))
    return *both, *jax.linear_transpose(push, x, step)(dx)
