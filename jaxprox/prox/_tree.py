"""A different operator for each part of a pytree."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox.base import inputs
from jaxprox.base import tree as trees
from jaxprox.base.struct import static
from jaxprox.base.tree import Tree
from jaxprox.core.operator import Operator, Term, Wrapper, as_operator, is_whole
from jaxprox.core.splitting import separate
from jaxprox.core.zero import Zero
from jaxprox.linalg.linear_maps import LinearMap


class Blocks(Wrapper):
    parts: tuple[Operator, ...]
    prefix: Any = static()  # the tree structure at whose leaves the parts stand
    positions: tuple[int, ...] = static(default=())  # see `core.written`

    _name = property(lambda self: "tree")
    _piecewise = property(lambda self: all(g._piecewise for g in self._inner))
    _takes_complex = True  # each part checks its own block

    @property
    def _is_set(self) -> bool:  # type: ignore[override]
        return all(g._is_set or isinstance(g, Zero) for g in self.parts)

    def _split(self, x: Tree) -> list[Tree]:
        return inputs.subtrees(self.prefix, x, "operators")

    def _each(self, fn: Callable[..., Any], x: Tree, *rest: list[Tree]) -> list[Any]:
        return [fn(*row) for row in zip(self.parts, self._split(x), *rest, strict=True)]

    def _check(self, x: Tree) -> None:
        self._each(lambda g, block: block is None or g._accept(block), x)

    def _prox(self, x: Tree, step: Tree) -> Tree:
        if inputs.is_scalar(step):
            steps = [step] * len(self.parts)
        else:
            steps = self._split(inputs.broadcast(step, x, "step"))
        apply = lambda g, block, t: g._prox(block, t) if trees.size(block) else block
        return self.prefix.unflatten(self._each(apply, x, steps))

    def _value(self, x: Tree) -> Array:
        return trees.total(self._each(lambda g, block: g._value(block), x))

    def _contains(self, x: Tree, tol: Any) -> Array:
        return trees.every(self._each(lambda g, block: g._contains(block, tol), x))

    def _subdifferential(self, x: Tree) -> tuple[Tree, Tree]:
        lower, upper = zip(*self._each(lambda g, block: g._subdifferential(block), x), strict=True)
        return self.prefix.unflatten(lower), self.prefix.unflatten(upper)

    def _subgradient(self, x: Tree) -> Tree:
        return self.prefix.unflatten(self._each(lambda g, block: g._subgradient(block), x))

    def _plus(self, other: Operator) -> Operator | None:
        if not isinstance(other, Blocks) or other.prefix != self.prefix:
            return None
        return self.replace(
            parts=tuple(g + h for g, h in zip(self.parts, other.parts, strict=True))
        )

    def _summands(self) -> list[Term]:
        parts = enumerate(self.parts)
        return [term.after(Select(self.prefix, i)) for i, g in parts for term in g._summands()]

    def _terms(self, x: Tree) -> list[Term]:
        if all(self._each(is_whole, x)):
            return [Term(self)]
        direct, rest = zip(*self._each(lambda g, block: separate(g._terms(block)), x), strict=True)
        mapped = [t.after(Select(self.prefix, i)) for i, terms in enumerate(rest) for t in terms]
        return [Term(self.replace(parts=direct, positions=())), *mapped]


def flat_blocks(
    g: Blocks, like: Tree
) -> tuple[list[tuple[Operator, Tree]], Callable[[Array], list[Array]]]:
    """Each operator with its block of `like`, and the function that cuts a flat vector so."""
    pairs = zip(g.parts, g._split(like), strict=True)
    blocks = [(h, block) for h, block in pairs if trees.size(block)]
    ends = np.cumsum([len(trees.ravel_real(block)[0]) for _, block in blocks])[:-1]
    return blocks, lambda vector: jnp.split(vector, ends)


class Select(LinearMap):
    prefix: Any = static()
    index: int = static()

    def __call__(self, x: Tree) -> Tree:
        return self.prefix.flatten_up_to(x)[self.index]

    def absolute(self) -> LinearMap:
        return self

    def norm(self, like: Tree, steps: int = 30) -> Array:
        return jnp.ones((), trees.real_dtype(like))


def tree(operators: Any) -> Operator:
    """`g(x) = Σₖ gₖ(xₖ)`: each part of a pytree has its own operator.

    Args:
        operators: a prefix of the structure of `x`, with an operator for each part, or `None` to
            leave that part free.

    Examples:
        >>> g = prox.tree({"w": prox.l1(1.0), "b": None})
        >>> z = g({"w": [3.0, -0.5], "b": 0.5})
        >>> print(z["w"], z["b"])
        [2. 0.] 0.5
    """
    found, prefix = jax.tree.flatten_with_path(
        operators, is_leaf=lambda node: node is None or isinstance(node, Operator)
    )
    parts = tuple(
        Zero() if g is None else as_operator(g, "operators" + jax.tree_util.keystr(path))
        for path, g in found
    )
    return Blocks(parts, prefix)
