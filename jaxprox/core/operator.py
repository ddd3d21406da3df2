"""`Operator`: a function `g` together with its proximal map."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._jax import control
from jaxprox._jax.modes import at_least_float32, plain_modes
from jaxprox._jax.program_cache import compiled
from jaxprox.base import inputs, labels, tree
from jaxprox.base.struct import Struct, dynamic_fields
from jaxprox.base.tree import Tree
from jaxprox.linalg.linear_maps import Chain, Identity, LinearMap

# `algebra` fills this in, as the classes of a sum and of a multiple derive from `Operator`.
ALGEBRA: dict[str, Callable[[Any, Any], "Operator"]] = {}


class Term(NamedTuple):
    """`g(Ax + b)`, one summand for a splitting method."""

    g: "Operator"
    A: LinearMap = Identity()
    b: Tree = None

    def shift(self, image: Tree) -> Tree:
        if self.b is None:
            return image
        return tree.add(image, inputs.broadcast(self.b, image, "b"))

    def after(self, A: LinearMap, b: Tree = None) -> "Term":
        """This term at `Ax + b`; `b` has the full shape of `Ax`."""
        if b is not None and not self.A.linear:
            raise ValueError(
                "A projections.constraint cannot be shifted: shift x inside its `fun`."
            )
        offset = self.b if b is None else self.shift(self.A(b))
        return Term(self.g, A if isinstance(self.A, Identity) else Chain(self.A, A), offset)


class Operator(Struct):
    """A penalty or constraint `g`, called as its proximal map.

    `g(x, step)` is `argmin_z step·g(z) + ½‖z − x‖²`. An operator is a pytree, so its parameters
    can be traced, batched and differentiated. `c * g` and `g + h` are operators too. Make one with
    a function of `prox` or `projections`, or your own with `prox.custom`.

    Examples:
        >>> g = prox.l1(1.0)
        >>> print(g([3.0, -0.5]), g.value([3.0, -0.5]))
        [2. 0.] 3.5
    """

    # The public methods convert and check their input, then call the hooks further down.
    __array_ufunc__ = None  # so that NumPy leaves `np.float64(2) * g` to us

    def __init_subclass__(cls) -> None:
        if not cls.__module__.startswith("jaxprox.") and cls._prox is Operator._prox:
            raise TypeError(
                f"{cls.__name__} cannot subclass Operator: solvers would not see its methods. Make "
                "your own operator with prox.custom(apply, value), which takes two functions."
            )
        super().__init_subclass__()

    def __call__(self, x: Tree, step: Any = 1.0) -> Tree:
        """The prox at `x`. `step` is a scalar, or for a separable operator one for each entry."""
        labels.agreed(labels.of(self, "g"), labels.of(x, "`x`"), labels.of(step, "`step`"))
        x = inputs.as_tree(x, "x")
        step = inputs.non_negative(step, "step")
        if not inputs.is_scalar(step) and not self._separable:
            raise ValueError(
                f"`step` must be a scalar, as {self._name} is not separable; "
                f"got {inputs.describe(step)}."
            )
        return _prox(self, x, step)

    @plain_modes
    def value(self, x: Tree) -> Array:
        """`g(x)`, which is `inf` outside the domain."""
        if not self._has_value:
            raise TypeError(f"{self._name} has no value: pass `value=` to `prox.custom`.")
        x = self._accept(x)
        return jnp.where(self.contains(x), self._value(x), jnp.inf).astype(tree.real_dtype(x))

    def contains(self, x: Tree, tol: Any = None) -> Array:
        """Whether `x` is in the set, or the domain of `g`, to a relative `tol` (for rounding)."""
        labels.agreed(labels.of(self, "g"), labels.of(x, "`x`"))
        x = inputs.as_tree(x, "x")
        tol = rounding(x) if tol is None else inputs.non_negative(tol, "tol", scalar=True)
        return _contains(self, x, tol)

    @plain_modes
    def subdifferential(self, x: Tree) -> tuple[Tree, Tree]:
        """`(lower, upper)`: the interval `∂g(x)` for each entry of a real `x`, if separable."""
        x = self._accept(x)
        if tree.is_complex(x):
            raise TypeError("`x` must be real: a complex subdifferential is no interval.")
        lower, upper = self._subdifferential(x)
        return tree.cast(lower, x), tree.cast(upper, x)

    @plain_modes
    def subgradient(self, x: Tree) -> Tree:
        """One element of `∂g(x)` for a convex `g`, finite at kinks."""
        x = self._accept(x)
        return tree.cast(self._subgradient(x), x)

    @plain_modes
    def __add__(self, other: Any) -> "Operator":
        known = labels.agreed(labels.of(self, "g"), labels.of(other, "h"))
        return labels.attach(ALGEBRA["add"](self, other), known)

    __radd__ = __add__

    @plain_modes
    def __mul__(self, factor: Any) -> "Operator":
        return labels.attach(ALGEBRA["scale"](factor, self), labels.of(self, "g"))

    __rmul__ = __mul__

    # Traits. A subclass overrides them with a plain attribute or a property.
    _convex: ClassVar[Any] = True
    _separable: ClassVar[Any] = False  # entry by entry, so `step` may be a pytree
    _piecewise: ClassVar[Any] = False  # separable, convex, and quadratic but for bounds and 0
    _is_zero: ClassVar[Any] = False
    _is_set: ClassVar[Any] = False
    _constrains: ClassVar[Any] = property(lambda self: self._is_set)  # its domain is restricted
    _is_barrier: ClassVar[Any] = False  # no solution lies on the boundary of its domain
    _makes_zeros: ClassVar[Any] = False  # its prox sets entries or groups to exactly 0
    _curved: ClassVar[Any] = False  # it holds a `projections.constraint`, and so has no prox
    _homogeneous: ClassVar[tuple[str, ...]] = ()  # the fields that `c * g` multiplies
    _has_value: ClassVar[Any] = True
    _takes_complex: ClassVar[Any] = False
    _name: ClassVar[Any] = property(lambda self: snake_case(type(self).__name__))

    def _check(self, x: Tree) -> None:
        """Raise if the shapes of `x` do not suit the operator."""

    def _prox(self, x: Tree, step: Tree) -> Tree:
        raise NotImplementedError

    def _value(self, x: Tree) -> Array:
        """`g(x)` without the indicator of its domain, and finite just outside it."""
        raise NotImplementedError

    def _contains(self, x: Tree, tol: Any) -> Array:
        return jnp.array(True)

    def _subdifferential(self, x: Tree) -> tuple[Tree, Tree]:
        raise TypeError(f"{self._name} has no subdifferential by entries; try `subgradient`.")

    def _subgradient(self, x: Tree) -> Tree:
        if not self._has_value:
            raise TypeError(f"{self._name} has no value, and so no subgradient.")
        return jax.tree.map(jnp.conj, jax.grad(self._value)(x))

    def _plus(self, other: "Operator") -> "Operator | None":
        """`self + other` where a theorem gives its prox in closed form. Both orders are tried."""
        return None

    def _terms(self, x: Tree) -> list[Term]:
        """Simpler summands, for an operator whose own prox at such an `x` is an inner loop."""
        return [Term(self)]

    def _verified(self, x: Tree) -> "Operator":
        """The same, for a loop: with any test of its parameters made once, and not at each call."""
        return self

    def _summands(self) -> list[Term]:
        """What `+` has joined in this operator, each with the part of `x` that it acts on."""
        return [] if self._is_zero else [Term(self)]

    def _accept(self, x: Any) -> Tree:
        """`x` as checked arrays, with half precision widened to float32."""
        labels.agreed(labels.of(self, "g"), labels.of(x, "`x`"))
        x = inputs.as_tree(x, "x")
        if tree.is_complex(x) and not self._takes_complex:
            raise TypeError(f"`x` must be real for {self._name}, got complex numbers.")
        x = jax.tree.map(lambda v: v.astype(at_least_float32(v.dtype)), x)
        self._check(x)
        return x


class Set(Operator):
    """The indicator of a set. Its prox is the projection, whatever the step."""

    _is_set = True

    def _project(self, x: Tree) -> Tree:
        raise NotImplementedError

    def _prox(self, x: Tree, step: Tree) -> Tree:
        return self._project(x)

    def _value(self, x: Tree) -> Array:
        return jnp.zeros((), tree.real_dtype(x))

    def _contains(self, x: Tree, tol: Any) -> Array:
        return tree.max_abs(tree.sub(self._project(x), x)) <= tol * tree.max_abs(x)


class Elementwise(Operator):
    """A sum of functions of one entry, whose every array field broadcasts against `x`.

    The `_leaf` hooks run on a copy of the operator whose fields are arrays fitted to that leaf.
    """

    _separable = True

    def _leaf_prox(self, x: Array, step: Array) -> Array:
        raise NotImplementedError

    def _leaf_value(self, x: Array) -> Array:
        raise NotImplementedError

    def _leaf_contains(self, x: Array, tol: Any) -> Array:
        return jnp.array(True)

    def _leaf_subdifferential(self, x: Array) -> tuple[Array, Array]:
        raise NotImplementedError

    def _check(self, x: Tree) -> None:
        self._by_leaf(lambda g, leaf: leaf, x)

    def _prox(self, x: Tree, step: Tree) -> Tree:
        return self._by_leaf(type(self)._leaf_prox, x, inputs.broadcast(step, x, "step"))

    def _value(self, x: Tree) -> Array:
        return tree.total(self._by_leaf(type(self)._leaf_value, x))

    def _contains(self, x: Tree, tol: Any) -> Array:
        return tree.every(self._by_leaf(lambda g, leaf: g._leaf_contains(leaf, tol), x))

    def _subdifferential(self, x: Tree) -> tuple[Tree, Tree]:
        def end(side: int) -> Tree:
            fit = lambda g, leaf: jnp.broadcast_to(g._leaf_subdifferential(leaf)[side], leaf.shape)
            return self._by_leaf(fit, x)

        return end(0), end(1)

    def _subgradient(self, x: Tree) -> Tree:
        if tree.is_complex(x):
            return super()._subgradient(x)
        shortest = lambda lower, upper: jnp.nan_to_num(jnp.clip(0, lower, upper), nan=jnp.nan)
        return jax.tree.map(shortest, *self._subdifferential(x))

    def _by_leaf(self, fn: Callable[..., Array], x: Tree, *rest: Tree) -> Tree:
        fields = {name: v for name, v in dynamic_fields(self).items() if v is not None}
        fitted = [inputs.broadcast(value, x, name) for name, value in fields.items()]

        def on_leaf(leaf: Array, *values: Array) -> Array:
            g = self.replace(**dict(zip(fields, values, strict=False)))
            return fn(g, leaf, *values[len(fields) :])

        return jax.tree.map(on_leaf, x, *fitted, *rest)


class Wrapper(Operator):
    """An operator made from others, whose traits follow theirs unless it overrides them."""

    @property
    def _inner(self) -> list[Operator]:
        fields = list(dynamic_fields(self).values())
        nodes = jax.tree.leaves(fields, is_leaf=lambda node: isinstance(node, Operator))
        return [node for node in nodes if isinstance(node, Operator)]

    _convex = property(lambda self: all(g._convex for g in self._inner))
    _separable = property(lambda self: all(g._separable for g in self._inner))
    _is_set = property(lambda self: all(g._is_set for g in self._inner))
    _constrains = property(lambda self: any(g._constrains for g in self._inner))
    _is_barrier = property(
        lambda self: {g._is_barrier for g in self._inner if g._constrains} == {True}
    )
    _makes_zeros = property(lambda self: any(g._makes_zeros for g in self._inner))
    _curved = property(lambda self: any(g._curved for g in self._inner))
    _has_value = property(lambda self: all(g._has_value for g in self._inner))
    _takes_complex = property(lambda self: all(g._takes_complex for g in self._inner))


def weighted(weight: Array, size: Array) -> Array:
    """`weight · size`, where `inf · 0` is 0 and derivatives stay finite."""
    return jnp.where(jnp.isinf(weight) & (size > 0), jnp.inf, finite_part(weight) * size)


def finite_part(weight: Array) -> Array:
    """An infinite weight is a constraint, which adds nothing to `_value`."""
    return jnp.where(jnp.isinf(weight), 0, weight)


def is_whole(g: Operator, x: Tree) -> bool:
    """Whether `g` does not split into terms at such an `x`."""
    terms = g._terms(x)
    return len(terms) == 1 and terms[0].g is g


def as_operator(g: Any, name: str) -> Operator:
    """`g` if it is an operator, else an error that says how to make one."""
    if isinstance(g, Operator):
        return g
    message = f"`{name}` must be an operator such as prox.l1(0.1), got {inputs.describe(g)}."
    if is_factory(g):
        message += f" Call it first: {g.__name__}(...)."
    elif isinstance(g, Struct):
        message += " A loss goes first, as in minimize(loss, x0, prox=g)."
    elif callable(g):
        message += " Wrap your own function in prox.custom."
    raise TypeError(message)


def is_factory(value: Any) -> bool:
    """Whether `value` is one of this package's functions, passed without being called."""
    module = getattr(value, "__module__", None) or ""
    factory = hasattr(value, "__name__") and value.__name__ not in ("soft_threshold", "<lambda>")
    return factory and module.partition(".")[0] == "jaxprox"


def keep_nan(z: Array, *sources: Tree) -> Array:
    """`z`, or NaN where one of `sources` is, which a comparison would otherwise hide."""
    bad = functools.reduce(jnp.logical_or, map(jnp.isnan, jax.tree.leaves(sources)))
    return z * jnp.where(bad, jnp.nan, 1).astype(z.real.dtype)


def rounding(x: Tree) -> float:
    """The relative error that a projection of `x` may carry from rounding and inner loops.

    It is 4e-10 in float64, just within the default `tol`, and 7e-5 in float32.
    """
    eps = tree.eps(x)
    return eps**0.6 if eps < 1e-4 else 4 * eps


@compiled
def _prox(g: Operator, x: Tree, step: Tree) -> Tree:
    g, x, step = control.alike((g, x, step))
    wide = g._accept(x)
    step = jax.tree.map(functools.partial(jnp.asarray, dtype=tree.real_dtype(wide)), step)
    return tree.cast(g._prox(wide, step), x) if tree.size(x) else x


@compiled
def _contains(g: Operator, x: Tree, tol: Any) -> Array:
    g, x = control.alike((g, x))
    return g._contains(g._accept(x), tol)


def snake_case(name: str) -> str:
    return "".join(f"_{c.lower()}" if c.isupper() else c for c in name).lstrip("_")
