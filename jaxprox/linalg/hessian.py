"""Second-order tools on flat real vectors, for the solvers with an inner solve."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox.base import tree
from jaxprox.base.loop import iterate
from jaxprox.base.tree import Tree
from jaxprox.linalg.krylov import cg
from jaxprox.steps._line_search import along, line_minimum

Field: TypeAlias = Callable[[Array], Array]


def flatten(field: Callable[[Tree], Tree], like: Tree) -> Field:
    """A map from points such as `like` to their own kind, as one on flat real vectors."""
    unravel = tree.ravel_real(like)[1]
    return lambda v: tree.ravel_real(tree.cast(field(unravel(v)), like))[0]


def as_matrix(matvec: Field, like: Array) -> Array:
    """The matrix of a symmetric map, a few columns at a time to bound the memory."""
    size = like.size
    width = next(w for w in range(min(size, 64), 0, -1) if size % w == 0) if size else 1
    columns = jnp.eye(size, dtype=like.dtype).reshape(-1 if size else 0, width, size)
    return lax.map(jax.vmap(matvec), columns).reshape(size, size)


def newton_cg(grad: Field, x: Array, rtol: Any) -> Array:
    """Minimise a strongly convex function until its gradient is `rtol` of what it is at `x`."""
    first = grad(x)
    target = rtol * tree.norm(first)

    def step(carry: Any) -> Any:
        x, g, _ = carry
        hvp = jax.linearize(grad, x)[1]
        direction = cg(hvp, -g, tree.ratio(target, tree.norm(g)) / 2, 50 + 2 * x.size)
        t = line_minimum(along(x, direction, grad), jnp.ones((), x.dtype), rtol=0.3)
        following = x + t * direction
        moved = tree.norm(following - x) > 8 * tree.eps(x) * tree.norm(x)
        return following, grad(following), moved

    unfinished = lambda carry: (tree.norm(carry[1]) > target) & carry[2]
    return iterate(step, (x, first, jnp.array(True)), unfinished, 50)[0][0]
