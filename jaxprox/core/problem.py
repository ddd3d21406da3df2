"""`Problem`: the statement `min f(x) + g(x)` that every solver reads."""

import copy
import inspect
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._jax import control
from jaxprox._jax.modes import plain_modes
from jaxprox._jax.one_way import in_every_mode, output_shapes
from jaxprox._jax.program_cache import announce
from jaxprox.base import inputs, tree
from jaxprox.base.function import (
    as_function,
    functions_in,
    hide_objects,
    require_arguments,
    show_objects,
)
from jaxprox.base.tree import Tree
from jaxprox.core.custom import Custom
from jaxprox.core.loss import Loss, Point, evaluate
from jaxprox.core.operator import Operator, as_operator, is_factory
from jaxprox.core.zero import Zero


@jax.tree_util.register_pytree_node_class
class Problem:
    """`min fun(x, *args) + prox.value(x)`, as a pytree, for a solver's `init` and `step`.

    Args:
        fun: `fun(x, *args)`, a real scalar; an object from `losses`; or `None` for `f = 0`.
        prox: an operator, a function `(x, step) -> x`, or `None` for `g = 0`.
        args: further arguments of `fun`.
        has_aux: `fun` returns `(value, aux)`.

    Examples:
        >>> problem = Problem(lambda x, b: (x - b) ** 2 / 2, prox.l1(1.0), (3.0,))
        >>> solver = solvers.proximal_gradient(0.5)
        >>> state = solver.step(problem, solver.init(problem, 0.0))
        >>> print(state.x, problem.value(state.x), problem.grad(state.x))
        1.0 3.0 -2.0
        >>> print(problem.loss(state.x), *problem.loss_and_grad(state.x))
        2.0 2.0 -2.0
    """

    fun: Any
    prox: Operator

    # The driver sets these. A user's own loop leaves them false.
    _unrolled: Any = False  # reverse mode will pass through each step; `None` if it surely will not
    _fixed = False  # it has been checked, and is the same at every step

    def __init__(
        self,
        fun: Callable[..., Any] | None,
        prox: Operator | Callable[[Tree, Any], Tree] | None = None,
        args: Any = (),
        *,
        has_aux: bool = False,
    ) -> None:
        args = args if isinstance(args, tuple) else (args,)
        if isinstance(fun, Operator):
            raise TypeError(f"`fun` is the operator {fun._name}: pass it as `prox=`.")
        if is_factory(fun) and fun.__module__.startswith("jaxprox.losses"):  # type: ignore[union-attr]
            raise TypeError(f"`fun` is {inputs.describe(fun)}: call it with your data first.")
        if (fun is None or isinstance(fun, Loss)) and (args or has_aux):
            raise TypeError("`args` and `has_aux` are for a plain function, which `fun` is not.")
        if isinstance(prox, Loss):
            raise TypeError("`prox` must be an operator, got a loss: pass that as `fun`.")
        if callable(prox) and not isinstance(prox, Operator) and not is_factory(prox):
            require_arguments(prox, "prox", "x", "step")
            prox = Custom(as_function(prox, "prox"))
        if isinstance(prox, list | tuple | dict):
            raise TypeError(
                f"`prox` must be one operator, got a {type(prox).__name__}: write g + h for a sum, "
                "or prox.tree(...) for one operator on each part of x."
            )
        self.fun = None if fun is None else as_function(fun, "fun")
        self.prox = Zero() if prox is None else as_operator(prox, "prox")
        self._args = hide_objects(args)
        self._has_aux = bool(has_aux)

    @property
    def args(self) -> tuple[Any, ...]:
        """The further arguments of `fun`."""
        return show_objects(self._args)

    @plain_modes
    def value(self, x: Tree) -> Array:
        """`f(x) + g(x)`; an operator with no value counts as 0."""
        x = inputs.as_tree(x, "x")
        return self._f(x) + (self.prox.value(x) if self.prox._has_value else 0)

    @plain_modes
    def grad(self, x: Tree) -> Tree:
        """`∇f(x)`: the direction of steepest ascent, for a complex `x` too."""
        return self.loss_and_grad(x)[1]

    @plain_modes
    def loss(self, x: Tree) -> Array:
        """`f(x)` alone."""
        return self._f(inputs.as_tree(x, "x"))

    @plain_modes
    def loss_and_grad(self, x: Tree) -> tuple[Array, Tree]:
        """`f(x)` and `∇f(x)`, from one pass."""
        problem, x = self._on_each_device(inputs.as_tree(x, "x"))
        point = problem._evaluate(x)
        return point.value, point.grad

    def tree_flatten(self) -> tuple[Any, Any]:
        return (self.fun, self.prox, self._args), (self._has_aux, self._unrolled, self._fixed)

    @classmethod
    def tree_unflatten(cls, flags: Any, children: Any) -> Self:
        problem = object.__new__(cls)
        problem.fun, problem.prox, problem._args = children
        problem._has_aux, problem._unrolled, problem._fixed = flags
        return problem

    def _with(self, **changes: Any) -> Self:
        problem = copy.copy(self)
        vars(problem).update(changes)
        return problem

    @property
    def _smooth(self) -> bool:
        return not isinstance(self.fun, Loss) or self.fun._smooth

    @property
    def _quadratic(self) -> bool:
        return self.fun is None or (isinstance(self.fun, Loss) and self.fun._quadratic)

    def _on_each_device(self, x: Tree, *others: Any) -> tuple[Self, Tree]:
        """Inside `shard_map`: with an `x` for each device, unless `f` sums over them."""
        if not control.is_manual():
            return self, x
        value = jax.eval_shape(lambda: self._f(x))
        return control.widened((self, x), (value, x, self.prox, others))

    def _with_kinks_in_g(self) -> Self:
        """The same problem, with a loss that is not smooth moved into `g`."""
        if self._smooth:
            return self
        return self._with(fun=None, prox=self.prox + self.fun._as_operator())

    def _call(self, x: Tree) -> tuple[Array, Any]:
        if not self._has_aux:
            return self._f(x), None
        value, aux = in_every_mode(self.fun, x, *self._args)
        return jnp.asarray(value, tree.real_dtype(x)), aux

    def _f(self, x: Tree) -> Array:
        if self.fun is None:
            return jnp.zeros((), tree.real_dtype(x))
        if isinstance(self.fun, Loss):
            value = self.fun._value(x)
        else:
            part = lambda output: output[0] if self._has_aux else output
            value = in_every_mode(self.fun, x, *self._args, part=part)
        return jnp.asarray(value, tree.real_dtype(x))

    def _g(self, x: Tree) -> Array:
        """`g(x)` with every constraint counted as met."""
        return jnp.asarray(self.prox._value(x), tree.real_dtype(x))

    def _prox(self, x: Tree, step: Any) -> Tree:
        return tree.cast(self.prox._prox(x, step), x) if tree.size(x) else x

    def _into_domain(self, x: Tree) -> Tree:
        """The nearest point that meets the constraints: a prox of step 0."""
        return self._prox(x, jnp.zeros((), tree.real_dtype(x))) if self.prox._constrains else x

    def _evaluate(self, x: Tree) -> Point:
        point = self.fun._evaluate(x) if isinstance(self.fun, Loss) else evaluate(self._f, x)
        return point._replace(value=point.value.astype(tree.real_dtype(x)))

    def _current(self, point: Point) -> Point:
        """A `point` from the last step, evaluated again unless that step had this problem."""
        return point if self._fixed else self._evaluate(point.x)

    def _cached(self, point: Point) -> Tree:
        """What is linear in `x` (`Ax`), or linear to first order (`∇f`), for `_secant`."""
        return point.grad if point.image is None else point.image

    def _secant(self, start: Any, image: Array) -> Array:
        """`⟨∇f(z) − ∇f(x), z − x⟩` for a `LinearLoss`, from `image = Az` with no new product."""
        change = self.fun._slope(image) - self.fun._slope(start.image)
        return tree.vdot(change, image - start.image).astype(start.value.dtype)

    def _check(self, x: Tree) -> None:
        """Raise, in the user's terms, if `f` or `g` cannot take `x`."""
        jax.eval_shape(lambda v: self.prox._accept(v), x)
        if functions_in(self.prox):
            announce(self._g, x)
        if isinstance(self.fun, Loss):
            self.fun._check(x)
        elif self.fun is not None:
            self._check_output(self._output_shapes(x))

    def _output_shapes(self, x: Tree) -> Any:
        try:
            return output_shapes(self.fun, x, *self._args)
        except (TypeError, ValueError, IndexError, KeyError) as error:
            plain = type(error) in (TypeError, ValueError, IndexError, KeyError)
            if not plain or error.__cause__ is not None:
                raise
            shapes = jax.tree.map(jnp.shape, (x, *self._args))
            listed = len(self._args) == 1 and isinstance(self._args[0], list)
            hint = " Several `args` go in a tuple, not a list." if listed else ""
            raise type(error)(
                f"`fun(x, *args)` failed on `x0` and `args` of shapes {shapes}: {error}{hint}"
            ) from error

    def _check_output(self, output: Any) -> None:
        pair = isinstance(output, tuple | list) and len(output) == 2
        if self._has_aux and not pair:
            raise TypeError("With `has_aux=True`, `fun` must return a pair (value, aux).")
        value = output[0] if self._has_aux else output
        if not hasattr(value, "shape"):
            hint = " If the second is auxiliary, pass `has_aux=True`." if pair else ""
            raise TypeError(f"`fun` must return a scalar, got a {type(value).__name__}.{hint}")
        if value.shape != ():
            raise ValueError(f"`fun` must return a scalar, got shape {value.shape}: sum it.")
        if not jnp.issubdtype(value.dtype, jnp.floating):
            raise TypeError(f"`fun` must return a real floating-point scalar, got {value.dtype}.")


def as_point(x: Any, name: str) -> Tree:
    """`x` as a pytree of arrays that a solver can iterate on."""
    if isinstance(x, Loss | Operator) or inspect.isroutine(x):
        raise TypeError(f"`{name}` must hold numbers, got {inputs.describe(x)}: check the order.")
    x = inputs.as_tree(x, name)
    if not jax.tree.leaves(x):
        raise ValueError(f"`{name}` must hold at least one array, got {inputs.describe(x)}.")
    for leaf in jax.tree.leaves(x):
        if jnp.finfo(leaf.dtype).bits < 32:
            raise TypeError(
                f"`{name}` is {leaf.dtype}, too coarse to tell when a solve has converged: cast it "
                "to float32, or train in half precision with jaxprox.optim."
            )
    return x
