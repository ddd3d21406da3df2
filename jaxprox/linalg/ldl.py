"""Sparse quasi-definite systems, solved on the host in float64 by `qdldl`. No JAX is called here.

A compiled program cannot hold a factor, whose size depends on the pattern. So each call names its
whole matrix, as the lower triangle `(rows, columns, values)` plus a `diagonal`, and the factors of
the latest matrices are kept.
"""

import threading
from typing import Any

import numpy as np
import scipy  # it loads `scipy.sparse` on first use

_KEPT = 2  # patterns, as XLA may run two solves of one program at once
_MOST_CORRECTIONS = 20

_ACCURACY = 1e-4  # of a residual, relative. Newton's method corrects the rest
_lock = threading.Lock()
_latest: list["_Factor"] = []


class _Factor:
    """Of the latest matrix that had this pattern. The ordering is found only once."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray, size: int) -> None:
        self.rows, self.columns, self.size = rows.copy(), columns.copy(), size
        self.used = (columns <= rows) & (rows < size)
        # The lower triangle by rows is the upper one by columns, which `qdldl` takes.
        keys = rows[self.used] * np.int64(size) + columns[self.used]
        keys, slots = np.unique(np.append(keys, np.arange(size) * (size + 1)), return_inverse=True)
        self.slots, self.diagonal_slots = slots[:-size], slots[-size:]
        starts = np.append(0, self.diagonal_slots + 1)
        self.upper = scipy.sparse.csc_array((np.zeros(len(keys)), keys % size, starts))
        self.values: Any = None
        self.diagonal: Any = None
        self.solver: Any = None

    def has_pattern(self, rows: np.ndarray, columns: np.ndarray, size: int) -> bool:
        return size == self.size and _same(rows, self.rows) and _same(columns, self.columns)

    def take_values(self, values: np.ndarray) -> None:
        if _same(values, self.values):
            return
        self.values = self.diagonal = None
        data = self.upper.data
        data[:] = np.bincount(self.slots, values[self.used], len(data))
        self.own_diagonal = data[self.diagonal_slots]
        data[self.diagonal_slots] = 0
        self.off_diagonal = (self.upper + self.upper.T).tocsr()
        self.semidefinite_blocks: dict[int, bool] = {}
        self.values = values.copy()

    def factorise(self, diagonal: np.ndarray) -> bool:
        """Whether there is a factor. After a pivot of 0 it may be a wrong one."""
        if not _same(diagonal, self.diagonal):
            self.diagonal = None
            self.upper.data[self.diagonal_slots] = self.own_diagonal + diagonal
            if self.solver is None:
                self.solver = _solver_of(self.upper)
            else:
                self.solver.update(self.upper, upper=True)
            self.diagonal = diagonal.copy()
        return self.solver is not None

    def is_semidefinite(self, size: int, margin: float) -> bool:
        """Whether the leading block of that size is, with its diagonal raised by `margin` of it."""
        if size not in self.semidefinite_blocks:
            block, diagonal = (
                self.off_diagonal[:size, :size],
                (1 + margin) * self.own_diagonal[:size],
            )
            found = bool(np.all(abs(block).sum(axis=1) <= diagonal))
            if not found:
                raised = block + scipy.sparse.diags_array(diagonal + np.finfo(float).tiny ** 0.5)
                found = (
                    _positive_pivots(_solver_of(scipy.sparse.triu(raised, format="csc"))) == size
                )
            self.semidefinite_blocks[size] = found
        return self.semidefinite_blocks[size]


def _same(a: np.ndarray, b: np.ndarray | None) -> bool:
    return b is not None and a.shape == b.shape and bool((a == b).all())


def _solver_of(upper: Any) -> Any:
    import qdldl

    try:
        return qdldl.Solver(upper, upper=True)
    except (RuntimeError, MemoryError):  # the first is a pivot of 0
        return None


def _positive_pivots(solver: Any) -> int:
    """As many as the matrix has positive eigenvalues; or −1 if the factorisation has failed."""
    pivots = np.nan if solver is None else solver.factors()[1]
    return int(np.sum(pivots > 0)) if np.all(np.abs(pivots) > 0) else -1


def _factor(rows: np.ndarray, columns: np.ndarray, values: np.ndarray, size: int) -> _Factor:
    factor = next((f for f in _latest if f.has_pattern(rows, columns, size)), None)
    factor = factor or _Factor(rows, columns, size)
    _latest[:] = [factor, *(f for f in _latest if f is not factor)][:_KEPT]
    factor.take_values(values)
    return factor


def is_definite(
    rows: np.ndarray, columns: np.ndarray, values: np.ndarray, diagonal: np.ndarray, size: Any
) -> bool:
    """Whether the Schur complement on the first `size` unknowns is positive definite.

    `diagonal` is positive for those and negative for the rest. Rounding can change the sign of a
    pivot, so they are only counted if the leading block leaves a doubt.
    """
    with _lock:
        factor, size = _factor(rows, columns, values, len(diagonal)), int(size)
        if factor.is_semidefinite(size, margin=float(np.finfo(values.dtype).eps) ** 0.6):
            return True
        return factor.factorise(diagonal) and _positive_pivots(factor.solver) == size


def solve(
    rows: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    diagonal: np.ndarray,
    stable_diagonal: np.ndarray,
    weights: np.ndarray,
    b: np.ndarray,
) -> np.ndarray:
    """The solution for `b`, or NaN if the factorisation fails.

    Without pivoting, a tiny diagonal makes the factor inaccurate. So the matrix is factorised with
    a larger `stable_diagonal`, and that factor preconditions GMRES, in a norm with those `weights`.
    """
    with _lock:
        factor = _factor(rows, columns, values, len(b))
        if not factor.factorise(stable_diagonal):
            return np.full(len(b), np.nan)
        b, diagonal = np.asarray(b, float), factor.own_diagonal + diagonal
        product = lambda v: weights * (factor.off_diagonal @ v + diagonal * v)
        x, b = factor.solver.solve(b), weights * b
        precondition = lambda r: factor.solver.solve(r / weights)
        return x + _correction(product, precondition, b - product(x), _ACCURACY**2 * _square(b))


def _correction(product: Any, precondition: Any, residual: np.ndarray, target: float) -> Any:
    """Lower the squared `residual` to `target`, by GMRES in the form of Walker and Zhou (1994)."""
    if not _square(residual) > target:
        return 0
    directions, basis = np.empty((2, _MOST_CORRECTIONS, len(residual)))
    triangle, steps = np.eye(_MOST_CORRECTIONS), np.zeros(_MOST_CORRECTIONS)
    for k in range(_MOST_CORRECTIONS):
        directions[k] = precondition(basis[k - 1] if k else residual)
        image = product(directions[k])
        overlaps = np.einsum("ki,i", basis[:k], image)
        image -= np.einsum("ki,k", basis[:k], overlaps)
        length = np.sqrt(_square(image))
        if not _ACCURACY**2 * np.abs(overlaps).max(initial=0) < length < np.inf:
            k -= 1
            break
        basis[k], triangle[:k, k], triangle[k, k] = image / length, overlaps, length
        steps[k] = np.einsum("i,i", basis[k], residual)
        residual = residual - steps[k] * basis[k]
        if _square(residual) <= target:
            break
    return np.einsum("ki,k", directions[: k + 1], np.linalg.solve(triangle, steps)[: k + 1])


def _square(v: np.ndarray) -> float:
    """By `einsum`, as the threads of BLAS would compete with those of XLA."""
    return np.einsum("i,i", v, v)
