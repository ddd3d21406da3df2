"""Anderson acceleration of `x ← fun(x)`, with a safeguard."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox._jax import control
from jaxprox._jax.one_way import in_every_mode, output_shapes
from jaxprox.base import tree
from jaxprox.base.indexing import get, put
from jaxprox.base.struct import static
from jaxprox.base.tree import Tree
from jaxprox.core.candidate import Candidate
from jaxprox.core.problem import Problem
from jaxprox.core.result import Status
from jaxprox.core.solver import Solver, nears_overflow, status_if
from jaxprox.core.tolerances import ROUNDING
from jaxprox.linalg import reductions
from jaxprox.linalg.linear_maps import dot

_RISE = 10  # the k-th rise of the residual may be by `_RISE/k²` of it, so their product is bounded
_PRODUCTS = 200  # for the check, as a point that was found elsewhere has taken no steps
_CONDITION = 8  # about the error over the residual, for a map that contracts by 0.9


class AndersonState(NamedTuple):
    """All but `x` is flat. The memory holds differences between successive points."""

    x: Tree
    r: Array  # fun(x) − x
    r_norm: Array
    of_fun: Array
    of_r: Array  # each of length 1, or 0
    gram: Array  # of `of_r`
    stored: Array  # of the differences taken since the memory was cleared
    rises: Array
    start: Array
    largest_r: Array  # of each entry, so far
    step_size: Array
    residual: Array
    status: Array


class Anderson(Solver):
    """It holds the map, and so takes a `Problem` that is empty."""

    fun: Callable[..., Tree]
    args: tuple[Any, ...]
    memory: int = static()

    def mapping(self, x: Tree) -> Tree:
        return tree.cast(in_every_mode(self.fun, x, *self.args), x)

    def init(self, problem: Problem, x0: Tree, previous: Any = None) -> AndersonState:
        self._check_shapes(x0)
        x = tree.ravel_real(x0)[0]
        r, one = tree.ravel_real(self.mapping(x0))[0] - x, jnp.ones((), x.dtype)
        rows = jnp.zeros((self.memory, len(x)), x.dtype)
        return AndersonState(
            x=x0,
            r=r,
            r_norm=reductions.norms(r)[0],
            of_fun=rows,
            of_r=rows,
            gram=jnp.zeros((self.memory, self.memory), x.dtype),
            stored=jnp.int32(0),
            rises=one,
            start=x,
            largest_r=jnp.abs(r),
            step_size=one,
            residual=one,
            status=status_if((~tree.all_finite(r), Status.NON_FINITE)),
        )

    def step(self, problem: Problem, state: AndersonState) -> AndersonState:
        """`x ← fun(x) − Δfun·γ`, where `γ` minimises `‖r − Δr·γ‖`."""
        (last, unravel), eps = tree.ravel_real(state.x), tree.eps(state.x)
        x = last + state.r
        if self.memory:
            in_memory = np.arange(self.memory, dtype=np.int32) < state.stored
            x -= dot(_least_squares(state.gram, dot(state.of_r, state.r), in_memory), state.of_fun)
        r = tree.ravel_real(self.mapping(unravel(x)))[0] - x
        r_norm, x_norm, change = reductions.norms(r, x, r - state.r)

        # A refused point clears the memory, so the next step is a plain one, which is always taken.
        is_plain = (state.stored == 0) | (self.memory == 0)
        taken = is_plain | (r_norm <= (1 + _RISE / state.rises**2) * state.r_norm)
        if self.memory:
            # A change in `r` that is only rounding would send the next step anywhere.
            scale = jnp.where(taken & (change > ROUNDING * eps * x_norm), 1 / change, 0)
            pair = (
                jnp.where(scale > 0, scale * v, 0) for v in (x - last + r - state.r, r - state.r)
            )
            state = _remembering(state, *pair)
        largest_r = jnp.where(taken, jnp.maximum(state.largest_r, jnp.abs(r)), state.largest_r)
        # Far enough out, any step rounds to nothing, and a point would pass as fixed.
        beyond = jnp.any(ROUNDING**2 * eps * jnp.abs(x - state.start) > largest_r + eps * abs(x))
        has_run_off = taken & (beyond | nears_overflow(x_norm**2, x_norm))
        is_finite = jnp.isfinite(r_norm)
        moves = taken & is_finite
        return state._replace(
            x=unravel(jnp.where(moves, x, last)),
            r=jnp.where(moves, r, state.r),
            r_norm=jnp.where(moves, r_norm, state.r_norm),
            stored=jnp.where(taken, state.stored + 1, 0),
            rises=state.rises + (~is_plain & taken & (r_norm > state.r_norm)),
            largest_r=largest_r,
            residual=jnp.where(moves, tree.ratio(r_norm, x_norm + r_norm), state.residual),
            status=status_if(
                (has_run_off, Status.DIVERGED), (taken & ~is_finite, Status.NON_FINITE)
            ),
        )

    def candidate(self, problem: Problem, state: AndersonState) -> Candidate:
        return Candidate(
            x=state.x,
            step_size=state.step_size,
            mapping=self.mapping,
            extra_products=_PRODUCTS,
            first_order=True,
            error_per_residual=_CONDITION,
        )

    def _check_shapes(self, x: Tree) -> None:
        got, wanted = (
            jax.tree.map(jnp.shape, v) for v in (output_shapes(self.fun, x, *self.args), x)
        )
        if got != wanted:
            raise ValueError(f"`fun` must return the shapes of `x0`, {wanted}, got {got}.")


def _remembering(state: AndersonState, of_fun: Array, of_r: Array) -> AndersonState:
    """With that pair in the place of the oldest."""
    place = state.stored % len(state.gram)
    rows = put(state.of_r, of_r, place)
    products, own = dot(rows, of_r), np.arange(len(rows), dtype=np.int32) == place
    gram = jnp.where(
        own[:, None], products[None], jnp.where(own[None], products[:, None], state.gram)
    )
    return state._replace(of_fun=put(state.of_fun, of_fun, place), of_r=rows, gram=gram)


def _least_squares(gram: Array, products: Array, used: Any) -> Array:
    """By Gauss-Jordan elimination, which in a batch is far quicker than LAPACK."""
    eye = np.eye(len(gram), dtype=gram.dtype)
    ridge = ROUNDING * len(gram) * tree.eps(gram)  # the differences are often nearly dependent
    matrix = jnp.where(used[:, None] & used[None], gram, 0) + ridge * eye
    table = jnp.concatenate([matrix, jnp.where(used, products, 0)[:, None]], axis=1)

    def eliminate(k: Array, table: Array) -> Array:
        row, column = get(table, k), get(table.T, k)
        return table - (column - get(eye, k))[:, None] * (row / get(row, k))[None]

    return control.fori_loop(0, len(gram), eliminate, table)[:, -1]
