"""What passes between a solver and the check: a `Candidate` one way, and a `Verdict` back."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from jaxprox.base.tree import Tree
from jaxprox.core.expansion import Expansion
from jaxprox.core.loss import Point
from jaxprox.core.scales import Scales
from jaxprox.core.splitting import Splitting


class Candidate(NamedTuple):
    """A point to judge. All is in the user's units, and only the first two fields are required.

    Attributes:
        x: the point.
        step_size: a step at which the prox-gradient map is stable. The fixed points of a
            non-convex prox depend on it. With `multipliers` it is in the units of the splitting.
        splitting: `g` as a sum of terms `hᵢ(Aᵢx + bᵢ)`, if the solver takes it apart. Its `units`
            precondition the Newton step, and on a large problem give a size to what is 0.
        multipliers: one `yᵢ` for each of those terms.
        newton_step: the size of each entry of the flat Newton step, if the solver has a
            factorisation to give it; infinite if the point is not ready to be judged.
        hessian: `f` to second order at `x`, if the state holds that already.
        extra_products: added to `Criteria.products`, by a solver whose steps are costly.
        first_order: the steps use no curvature, so the residual may take long to halve.
        error_per_residual: about how many times the solver's residual the error is, if known.
        evaluation: `f` at `x` before the first step, from a solver whose steps may end above it.
        own_measure: the documented residual of a method that does not seek a fixed point of the
            problem. The check takes it for the error, and there is no implicit derivative.
        mapping: for a problem `x = mapping(x)`, which then stands in the place of `f + g`.
        implicit_rule: gives a `Solution`, if the solver can do that faster than the general rule.
    """

    x: Tree
    step_size: Array
    splitting: Splitting | None = None
    multipliers: list[Tree] | None = None
    newton_step: Array | None = None
    hessian: tuple[Expansion, Scales] | None = None
    extra_products: Any = 0
    first_order: bool = False
    error_per_residual: float | None = None
    evaluation: Point | None = None
    own_measure: Array | None = None
    mapping: Callable[[Tree], Tree] | None = None
    implicit_rule: Callable[..., "Solution"] | None = None

    @property
    def has_multipliers(self) -> bool:
        return bool(self.multipliers)


class Solution(NamedTuple):
    """`x` and its multipliers, with their implicit derivatives."""

    x: Tree
    multipliers: list[Tree]
    point: Tree  # the argument of `lagrangian`
    lagrangian: Callable[[Tree], Array]  # has the derivatives of the least value


class NewtonPoint(NamedTuple):
    """Where one Newton step on the optimality conditions leads."""

    x: Tree
    multipliers: list[Tree]
    exists: Array  # false if the candidate was too far from a solution to try


class Verdict(NamedTuple):
    """What the check found.

    Attributes:
        error: the distance to a solution, as `result.residual` has it. NaN if `f` or its gradient
            is not finite.
        backward_error: how far the optimality conditions are from holding, relative to their terms.
        value: `f(x)`.
        grad: `∇f(x)`, flat.
        prox_step: for each entry of the flat `x`, a step that suits its curvature.
        newton_point: for a solver to go on from.
        feasible: whether the terms of a split `g` have `x` in their domains.
        infeasible: there is proof that the constraints have no point in common.
        unbounded: the objective falls along a ray with no curvature to stop it. Without
            multipliers that ray is `x − x0`, and it counts only after a stall.
        saddle: the Lagrangian curves downward in a direction that the constraints allow.
    """

    error: Array
    backward_error: Array
    value: Array
    grad: Array | None
    prox_step: Array
    newton_point: NewtonPoint | None = None
    feasible: Array | None = None
    infeasible: Any = False
    unbounded: Any = False
    saddle: Any = False
