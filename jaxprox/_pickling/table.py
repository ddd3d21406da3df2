"""What has changed since each format of pickle. `docs/saving.md` says how to add to it.

A stable name is the public namespace and the name, as in `prox.L1`, or else the name alone.
"""

from collections.abc import Callable
from typing import Any

FORMAT = 3

# For each format, the stable names that are different in the next one.
RENAMED: dict[int, dict[str, str]] = {
    1: {
        "_Identity": "ByIdentity",
        "Backtracking": "steps.Backtracking",
        "BarzilaiBorwein": "steps.BarzilaiBorwein",
        "Diminishing": "steps.Diminishing",
        "Exact": "steps.Exact",
        "Fixed": "steps.Fixed",
        "Geometric": "steps.Geometric",
        "Polyak": "steps.Polyak",
        "Scheduled": "steps.Scheduled",
    },
}


def _restart_to_restarts(fields: dict[str, Any]) -> dict[str, Any]:
    return {"restarts" if name == "restart" else name: value for name, value in fields.items()}


# For each format, functions from a class's fields to those of the next one, by today's stable name.
CHANGED: dict[int, dict[str, Callable[[dict[str, Any]], dict[str, Any]]]] = {
    1: {"ByIdentity": lambda fields: {"target": fields["target"]}},  # its `key` was an `id()`
    2: dict.fromkeys(["solvers.Fista", "solvers.Nesterov"], _restart_to_restarts),
}

# The rest describes format 1, which named modules, and so it never changes.
FORMAT_1_MODULES = {
    "core.algebra": "ClosedSum Scaled Sum",
    "core.custom": "Custom",
    "core.function": "Function _Hidden _Identity",
    "core.linear": "Dense LinearFunction Sparse",
    "core.loss": "Point",
    "core.operator": "Operator",
    "core.problem": "Problem",
    "core.result": "ConvergenceWarning History Result Status",
    "core.rules": (
        "Backtracking BarzilaiBorwein Diminishing Exact Fixed Geometric Memory Polyak Scheduled"
    ),
    "core.sparse": "Chunks",
    "core.zero": "Zero",
    "diagnostics.contract": "check_prox",
    "diagnostics.gap": "duality_gap",
    "diagnostics.lanczos": "Curvature curvature",
    "diagnostics.stationarity": "optimality",
    "driver.epochs": "TrainState",
    "driver.progress": "Report",
    "driver.solve": "minimize",
    "driver.train": "train",
    "losses.classification": "Hinge Logistic Softmax hinge logistic softmax",
    "losses.regression": "Huber LeastSquares Poisson huber least_squares poisson",
    "losses.smooth": "MoreauEnvelope Quadratic moreau_envelope quadratic",
    "models.classifiers": "logistic svm",
    "models.fitted": "Fit",
    "models.hinge": "MultiplierState",
    "models.kernelized": "Weights kernel_ridge",
    "models.kernels": "Expansion Own Polynomial Rbf",
    "models.labels": "Classes",
    "models.paths": "Path path",
    "models.regressors": "elastic_net group_lasso lasso least_squares nnls ridge",
    "models.validation": "CrossValidation cross_validate",
    "optim.adaptive": (
        "AdagradState AdamState RMSPropState proximal_adagrad proximal_adam proximal_rmsprop"
    ),
    "optim.plain": "MomentumState ProximalState proximal proximal_sgd",
    "projections.affine": "AffineImage AffineSet affine_image affine_set",
    "projections.balls": "L1Ball L2Ball L2Sphere LinfBall l1_ball l2_ball l2_sphere linf_ball",
    "projections.boxes": "Box Clipped NonNegative box non_negative",
    "projections.cones": "Isotonic SecondOrderCone isotonic second_order_cone",
    "projections.hulls": "ConvexHull convex_hull",
    "projections.intersections": "intersection",
    "projections.levels": "LevelSet level_set",
    "projections.matrices": (
        "LowRank NuclearBall PsdCone Stiefel low_rank nuclear_ball psd_cone stiefel"
    ),
    "projections.planes": "Plane halfspace hyperplane",
    "projections.polyhedra": "Polyhedron polyhedron",
    "projections.quadrics": "QuadraticSet _Axes quadratic_set",
    "projections.sections": "Section Simplex box_halfspace box_hyperplane simplex",
    "projections.sparsity": "Sparse sparse",
    "prox.blocks": "Blocks tree",
    "prox.composition": "Compose compose",
    "prox.conjugates": "Conjugate Discs DualBall conjugate",
    "prox.elementwise": (
        "Composed L1 Linear Ridged SquaredL2 Tilted elastic_net l1 linear soft_threshold "
        "squared_l2 zero"
    ),
    "prox.groups": "GroupLasso L2 group_lasso l2",
    "prox.matrices": "NegLogDet Nuclear Spectral neg_log_det nuclear spectral",
    "prox.nonconvex": "L0 LHalf LogSum MCP SCAD l0 l_half log_sum mcp scad",
    "prox.ordered": "Linf Slope linf slope",
    "prox.own": "custom",
    "prox.piecewise": "Hinge Huber Pinball hinge huber pinball",
    "prox.positive": "Cubic LogBarrier NegEntropy cubic log_barrier neg_entropy",
    "prox.quadratics": "Quadratic quadratic",
    "prox.radial": "Distance OfNorm distance of_norm",
    "prox.rescaling": "Affine affine perspective",
    "prox.slices": "AlongAxis along_axis",
    "prox.variation": "Fused TotalVariation total_variation",
    "solvers.accelerated": "Fista FistaState fista",
    "solvers.alternating": "AlternatingProjections SweepState alternating_projections",
    "solvers.backward": "BackwardState ProximalPoint proximal_point",
    "solvers.balance": "Balance",
    "solvers.descent": "DescentState Progress",
    "solvers.forward": "Subgradient SubgradientState subgradient",
    "solvers.gradient": "GradientDescent HeavyBall Nesterov gradient_descent",
    "solvers.ista": "ProjectedGradient ProximalGradient projected_gradient proximal_gradient",
    "solvers.multipliers": "Admm AdmmState DouglasRachford admm douglas_rachford",
    "solvers.newton": "NewtonState ProximalNewton proximal_newton",
    "solvers.smooth_update": "Factors",
    "solvers.three_operator": "PrimalDual PrimalDualState primal_dual",
    "solvers.working.solver": "State WorkingSet working_set",
}

# Tuples went without the names of their fields. Those of `optim` keep their order for good.
FORMAT_1_TUPLES = {
    "Chunks": "data rows owners",
    "TrainState": "params optimizer epoch best best_loss waited",
    "diagnostics.Curvature": "lipschitz strong_convexity",
    "projections._Axes": "V curvatures slopes thin",
}

# These had no fields, so `pickle` does not call `__setstate__` to fill in later ones.
FORMAT_1_EMPTY = {
    "BarzilaiBorwein",
    "Exact",
    "Zero",
    "projections.Isotonic",
    "projections.PsdCone",
    "projections.SecondOrderCone",
    "projections.Stiefel",
    "solvers.AlternatingProjections",
    "solvers.PrimalDual",
    "solvers.ProximalNewton",
    "solvers.WorkingSet",
}

# Solver states, whose first field is `x` or a point whose first field is; and the tuples in them.
FORMAT_1_STATES = {
    "models.MultiplierState": "x",
    "solvers.AdmmState": "x",
    "solvers.BackwardState": "x",
    "solvers.DescentState": "point",
    "solvers.FistaState": "x",
    "solvers.NewtonState": "point",
    "solvers.PrimalDualState": "point",
    "solvers.State": "x",
    "solvers.SubgradientState": "x",
    "solvers.SweepState": "x",
}
FORMAT_1_PARTS = {"Memory", "Point", "solvers.Balance", "solvers.Factors", "solvers.Progress"}
