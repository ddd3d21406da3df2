"""One or more examples of every public operator.

A case is named after its operator, with a variant after a colon. `make(*parameters)` builds it, so
that tests can trace, batch and differentiate the parameters.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxprox import projections as sets
from jaxprox import prox

_rng = np.random.default_rng(7)
VECTOR, MATRIX, SQUARE = (6,), (3, 2), (3, 3)
WEIGHTS = np.array([0.9, 0.7, 0.6, 0.4, 0.3, 0.1])
LABELS = [4, 4, -1, 9, -1, 4]
ROW, WIDE, TALL = _rng.normal(size=6), _rng.normal(size=(3, 6)), _rng.normal(size=(6, 4))
OFFSET = np.array([0.3, 0.5, 0.2])
GRAM = TALL @ TALL.T / 4 + 0.1 * np.eye(6)
ORTHONORMAL = np.linalg.qr(TALL)[0].T


class Case(NamedTuple):
    make: Callable
    parameters: tuple = ()
    shape: tuple = VECTOR

    def build(self):
        return self.make(*self.parameters)


def _own(w):
    return prox.custom(lambda x, step: x / (1 + step * w), lambda x: w * jnp.vdot(x, x).real / 2)


PENALTIES = {
    "zero": Case(prox.zero),
    "linear": Case(prox.linear, (ROW,)),
    "quadratic": Case(prox.quadratic, (GRAM, ROW)),
    "l1": Case(prox.l1, (WEIGHTS,)),
    "l2": Case(prox.l2, (0.8,)),
    "linf": Case(prox.linf, (1.3,)),
    "squared_l2": Case(prox.squared_l2, (WEIGHTS,)),
    "elastic_net": Case(prox.elastic_net, (0.4, 0.7)),
    "group_lasso": Case(lambda w: prox.group_lasso(w, LABELS), (OFFSET,)),
    "group_lasso:axis": Case(lambda w: prox.group_lasso(w, axis=1), (OFFSET,), MATRIX),
    "slope": Case(prox.slope, (WEIGHTS,)),
    "total_variation": Case(prox.total_variation, (WEIGHTS[:5],)),
    "total_variation:image": Case(prox.total_variation, (0.2,), MATRIX),
    "total_variation:isotropic": Case(
        lambda w: prox.total_variation(w, isotropic=True), (0.2,), MATRIX
    ),
    "nuclear": Case(prox.nuclear, (0.7,), MATRIX),
    "neg_log_det": Case(prox.neg_log_det, (0.7,), SQUARE),
    "huber": Case(prox.huber, (WEIGHTS, 0.6)),
    "hinge": Case(prox.hinge, (WEIGHTS,)),
    "pinball": Case(prox.pinball, (WEIGHTS, 0.3)),
    "log_barrier": Case(prox.log_barrier, (WEIGHTS,)),
    "neg_entropy": Case(prox.neg_entropy, (WEIGHTS,)),
    "cubic": Case(prox.cubic, (WEIGHTS,)),
    "l0": Case(prox.l0, (WEIGHTS,)),
    "l_half": Case(prox.l_half, (WEIGHTS,)),
    "mcp": Case(prox.mcp, (WEIGHTS, 3.0)),
    "scad": Case(prox.scad, (WEIGHTS, 3.7)),
    "log_sum": Case(prox.log_sum, (WEIGHTS, 0.5)),
    "tree": Case(lambda w: prox.tree(prox.l2(w)), (0.8,)),
    "along_axis": Case(lambda w: prox.along_axis(prox.linf(w), 0), (0.8,), MATRIX),
    "affine": Case(lambda w, a, b: prox.affine(prox.hinge(w), a, b), (0.8, ROW, WEIGHTS)),
    "perspective": Case(lambda t: prox.perspective(prox.huber(0.8, 0.6), t), (1.7,)),
    "compose": Case(lambda A, b: prox.compose(prox.l1(0.4), A, b), (WIDE, OFFSET)),
    "compose:tight": Case(lambda w: prox.compose(prox.l1(w), ORTHONORMAL, tight=1), (0.4,)),
    "of_norm": Case(lambda w, d: prox.of_norm(prox.huber(w, d)), (0.8, 1.2)),
    "spectral": Case(lambda w: prox.spectral(prox.linf(w)), (0.8,), MATRIX),
    "spectral:mcp": Case(lambda w: prox.spectral(prox.mcp(w)), (0.6,), MATRIX),
    "conjugate": Case(lambda w, d: prox.conjugate(prox.huber(w, d)), (0.8, 0.9)),
    "conjugate:l1": Case(lambda w: prox.conjugate(prox.l1(w)), (WEIGHTS,)),
    "conjugate:norm": Case(lambda w: prox.conjugate(prox.group_lasso(w)), (1.1,)),
    "conjugate:set": Case(lambda u: prox.conjugate(sets.box(-0.5, u)), (WEIGHTS,)),
    "distance": Case(lambda r: prox.distance(sets.l2_ball(r)), (1.2,)),
    "custom": Case(_own, (0.8,)),
    "sum:sparse_group": Case(
        lambda a, b: prox.elastic_net(a, 0.3) + prox.group_lasso(b, LABELS), (WEIGHTS, 0.3)
    ),
    "sum:fused": Case(lambda a, b: prox.l1(a) + prox.total_variation(b), (0.2, 0.3)),
    "sum:clipped": Case(lambda w, u: w * prox.cubic() + sets.box(0.1, u), (0.4, 0.9)),
    "sum:split": Case(lambda a, b: prox.l2(a) + prox.squared_l2(b), (0.4, WEIGHTS)),
}

SETS = {
    "non_negative": Case(lambda: sets.non_negative()),
    "box": Case(lambda *p: sets.box(*p), (-0.4, WEIGHTS)),
    "l1_ball": Case(lambda *p: sets.l1_ball(*p), (1.5, WEIGHTS)),
    "l2_ball": Case(lambda *p: sets.l2_ball(*p), (1.5, WEIGHTS)),
    "linf_ball": Case(lambda *p: sets.linf_ball(*p), (0.8, WEIGHTS)),
    "l2_sphere": Case(lambda *p: sets.l2_sphere(*p), (1.5, WEIGHTS)),
    "simplex": Case(lambda *p: sets.simplex(*p), (1.5,)),
    "hyperplane": Case(lambda *p: sets.hyperplane(*p), (ROW, 0.4)),
    "halfspace": Case(lambda *p: sets.halfspace(*p), (ROW, -0.4)),
    "box_hyperplane": Case(lambda *p: sets.box_hyperplane(*p), (-0.7, WEIGHTS, ROW, 0.2)),
    "box_halfspace": Case(lambda *p: sets.box_halfspace(*p), (-0.7, WEIGHTS, ROW, -0.2)),
    "affine_set": Case(lambda *p: sets.affine_set(*p), (WIDE, OFFSET)),
    "affine_image": Case(lambda *p: sets.affine_image(*p), (TALL, ROW)),
    "quadratic_set": Case(lambda *p: sets.quadratic_set(*p), (GRAM, WEIGHTS, 0.5)),
    "polyhedron": Case(lambda *p: sets.polyhedron(*p), (WIDE, OFFSET)),
    "convex_hull": Case(lambda *p: sets.convex_hull(*p), (TALL.T,)),
    "level_set": Case(lambda c: sets.level_set(lambda x: jnp.sum(x**4 + x**2), c), (1.5,)),
    "second_order_cone": Case(lambda: sets.second_order_cone()),
    "psd_cone": Case(lambda: sets.psd_cone(), (), SQUARE),
    "nuclear_ball": Case(lambda *p: sets.nuclear_ball(*p), (1.5,), MATRIX),
    "isotonic": Case(lambda: sets.isotonic()),
    "sparse": Case(lambda: sets.sparse(2)),
    "low_rank": Case(lambda: sets.low_rank(1), (), MATRIX),
    "stiefel": Case(lambda: sets.stiefel(), (), MATRIX),
    "intersection": Case(lambda r: sets.intersection(sets.box(-0.3, 0.8), sets.l2_ball(r)), (1.1,)),
}

CATALOGUE = PENALTIES | SETS
