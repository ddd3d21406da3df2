"""Tell from its pattern, without factorising it, whether a sparse KKT matrix fills in too much."""

import hashlib
from typing import Any

import numpy as np
import scipy  # it loads `scipy.sparse` on first use

from jaxprox.linalg.sparse_maps import Sparse

_MOST_DENSE = 3000  # unknowns in the dense end of a factor, which `qdldl` takes some seconds over
_MOST_ENTRIES = _MOST_DENSE**2
_REMEMBERED = 64
_known: dict[bytes, bool] = {}


def is_affordable(blocks: list[tuple[Sparse, bool]], unknowns: int) -> bool:
    """For concrete matrices, each with whether it is the Hessian, and else a block of rows."""
    digest = hashlib.sha1(str(unknowns).encode(), usedforsecurity=False)
    for A, is_hessian in blocks:
        for part in (np.array([*A.shape, is_hessian]), *A.chunks[1:]):
            digest.update(np.asarray(part).tobytes())
    if (key := digest.digest()) not in _known:
        if len(_known) >= _REMEMBERED:
            _known.clear()
        _known[key] = _ends_small(_graph(blocks, unknowns))
    return _known[key]


def _graph(blocks: list[tuple[Sparse, bool]], unknowns: int) -> Any:
    """With a node for each unknown and each row."""
    size, ends = unknowns, []
    for A, is_hessian in blocks:
        rows, owners = map(np.asarray, A.chunks[1:])
        columns, stored = np.broadcast_to(owners[:, None], rows.shape), rows < A.shape[0]
        ends.append([rows[stored] + (0 if is_hessian else size), columns[stored]])
        size += 0 if is_hessian else A.shape[0]
    rows, columns = np.hstack(ends)
    half = scipy.sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), (size, size))
    return half + half.T + scipy.sparse.eye_array(size, dtype=bool, format="csr")


def _ends_small(graph: Any) -> bool:
    """Eliminate nodes of low degree, many at a time (Liu, 1985), until few are left."""
    rng = np.random.default_rng(0)
    while (size := graph.shape[0]) > _MOST_DENSE:
        degrees = np.diff(graph.indptr)
        rank = degrees + rng.random(size)
        # An independent set: eliminating each vertex joins only its own neighbours.
        chosen = rank == np.minimum.reduceat(rank[graph.indices], graph.indptr[:-1])
        chosen &= degrees <= np.median(degrees)
        if graph.nnz > _MOST_ENTRIES or np.sum(degrees[chosen] ** 2.0) > 10 * _MOST_ENTRIES:
            return False
        links = graph[chosen][:, ~chosen]
        graph = graph[~chosen][:, ~chosen] + links.T.tocsr() @ links
    return True
