"""Convex problems built around a known solution, and changes that leave that solution in place.

With `u = x − centre`, each is a case of

    minimise    scale·Σ h(Au − b) + cost·u + Σ weight·|x| + Σ kink·|Pu + p|
    subject to  lower ≤ x ≤ upper,  low ≤ Gu + bend·(Pu + p)²/2 ≤ high,  ‖u[:-2]‖ ≤ radius

The last two unknowns, the last two rows of `G`, and the last row of `A` and of `P` are spare. The
changes fill them in, so that no shape changes. To solve one case by itself:

    case = draw("admm", np.float32, seed=0, index=17)
    x, status = solve("admm", case.data)
    print(case.changes, status, (x - case.solution) / case.allowed)
"""

from types import SimpleNamespace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxprox import losses, minimize, projections, prox, solvers

INF = np.inf
SLACK, EXTRA = -2, -1  # the spare unknowns
ROWS = 6
TOL = {np.float32: 5e-6, np.float64: 1e-9}  # the documented defaults
# The Hessian's eigenvalues lie within about 1 to 10, and the active normals have no singular value
# below 0.3. So an error in the optimality conditions moves `x` by at most about 10 / 0.3² times it.
LEAST_SINGULAR_VALUE, CONDITION = 0.3, 100


class Family(NamedTuple):
    solver: str
    form: str
    size: int
    max_steps: int


FAMILIES = {
    "proximal_newton": Family("proximal_newton", "smooth", 8, 60),
    "levenberg_marquardt": Family("levenberg_marquardt", "residuals", 8, 60),
    "lbfgs": Family("lbfgs", "smooth", 40, 300),
    "fista": Family("fista", "smooth", 8, 1000),
    "ball": Family("proximal_newton", "ball", 8, 60),
    "working_set": Family("working_set", "sparse", 48, 60),
    "interior_point": Family("interior_point", "linear", 8, 100),
    "admm": Family("admm", "linear", 8, 2000),
    "primal_dual": Family("primal_dual", "linear", 8, 2000),
    "augmented_lagrangian": Family("augmented_lagrangian", "curved", 8, 30),
}


def softened(r):
    """Half its square is `h(r) = r²/2 + √(1 + r²) − 1`, whose curvature is between 1 and 2."""
    return r * jnp.sqrt(1 + 2 / (1 + jnp.sqrt(1 + r**2)))


def solve(name, data):
    """The answer and the status."""
    solver, form, _, max_steps = FAMILIES[name]
    d = SimpleNamespace(**data)
    misfit = lambda x: softened(d.A @ (x - d.centre) - d.b)
    f = lambda x: d.scale * jnp.sum(misfit(x) ** 2) / 2 + d.cost @ (x - d.centre)
    run = lambda f, g, x0=d.x0: minimize(
        f, x0, prox=g, solver=getattr(solvers, solver)(), max_steps=max_steps
    )
    box = projections.box(d.lower, d.upper)
    if form == "smooth":
        result = run(f, prox.l1(d.weight) + box)
    elif form == "residuals":  # only the slack has a cost, and it is not negative
        result = run(losses.residuals(misfit, weights=d.scale), prox.l1(d.weight + d.cost) + box)
    elif form == "sparse":
        result = run(losses.least_squares(d.A, d.b), prox.l1(d.weight + d.cost))
    elif form == "linear":
        rows = prox.compose(projections.box(d.low, d.high), d.G)
        kinks = prox.compose(prox.l1(d.kink), d.P, d.p)
        result = run(losses.quadratic(d.Q, d.cost), box + rows + kinks)
    elif form == "curved":
        curves = lambda u: d.G @ u + d.bend * (d.P @ u + d.p) ** 2 / 2
        result = run(f, box + projections.constraint(lambda x: curves(x - d.centre), d.low, d.high))
    else:
        ball = projections.l2_ball(d.radius, d.centre[:SLACK])
        g = prox.tree((ball, projections.box(d.lower[SLACK:], d.upper[SLACK:])))
        result = run(lambda x: f(jnp.concatenate(x)), g, (d.x0[:SLACK], d.x0[SLACK:]))
        return jnp.concatenate(result.x), result.status
    return result.x, result.status


def plant(rng, form, size, vertex):
    """A solution with entries of about 1 and strictly complementary multipliers, then its problem.

    Offsets are kept relative to the solution: `r` is `Ax − b` there and `t` is `Px + p`, and the
    bounds are distances from it. So a change to a matrix keeps the same constraints active.
    """
    n, has_rows = size - 2, form in ("linear", "curved")
    signed = lambda count: rng.choice([-1, 1], count) * rng.uniform(0.3, 2, count)
    some = lambda shape, share: rng.random(shape) < share
    room = lambda count: rng.choice([0.5, 2, INF], count)
    core, real = np.arange(size) < n, np.arange(ROWS + 2) < ROWS
    tied = core & (np.arange(size) > 0)  # the first unknown stays free, for a ray to run along

    while True:
        G, P = rng.normal(size=(2, ROWS + 2, size)) * some((2, ROWS + 2, size), 0.5) / 1.5
        G, P = (M * core * real[:, None] * has_rows for M in (G, P))
        y = signed(ROWS + 2) * some(ROWS + 2, 0.4) * real * has_rows
        penalised = real & some(ROWS + 2, 0.5) & (form == "linear")
        t = signed(ROWS + 2) * real * ~(penalised & some(ROWS + 2, 0.5))
        bend = rng.uniform(0.2, 1, ROWS + 2) * (y >= 0) * real * (form == "curved")
        push = signed(size) * tied * some(size, 0.25) * (form not in ("sparse", "ball"))
        J = G + (bend * t)[:, None] * P
        normals = np.vstack([J[y != 0], P[penalised & (t == 0)], np.eye(size)[push != 0]])
        if not has_rows or (
            y.any()
            and (len(normals) == n if vertex else len(normals) < n)
            and np.linalg.svd(normals, compute_uv=False).min() > LEAST_SINGULAR_VALUE
        ):
            break

    share = {"smooth": 0.5, "residuals": 0.5, "sparse": 0.9}.get(form, 0)
    weight = rng.uniform(0.5, 2, size) * tied * some(size, share) * (push == 0)
    zero = (weight > 0) & some(size, 0.8 if form == "sparse" else 0.5)
    x = signed(size) * ~zero * ~((push != 0) & some(size, 0.5))
    kink = rng.uniform(0.5, 2, ROWS + 2) * penalised
    subgradient = lambda v: np.where(v == 0, rng.uniform(-0.7, 0.7, len(v)), np.sign(v))
    force = push + weight * subgradient(x) + J.T @ y + P.T @ (kink * subgradient(t))
    radius = np.linalg.norm(x[:n])
    if form == "ball":
        force += rng.uniform(0.3, 2) * x * core

    coupling = rng.normal(size=(n, size)) * core * some((n, size), rng.choice([0, 0.3, 1]))
    A = np.vstack([np.eye(size), coupling / n**0.5, np.zeros(size)])
    slope = rng.normal(size=len(A)) * A.any(axis=1) / 2
    slope -= A @ np.linalg.solve(A.T @ A, A.T @ slope + force)
    r = slope
    if form not in ("sparse", "linear"):
        for _ in range(40):  # a contraction onto h'(r) = slope
            r = slope / (1 + 1 / np.sqrt(1 + r**2))
    cost = np.zeros(size)
    if vertex:
        A, cost = A * ~core, -force

    boxed, equal = tied & (form not in ("sparse", "ball")), some(ROWS + 2, 0.3) & (y < 0)
    lower = np.where(push < 0, 0, np.where(boxed, -room(size), -INF))
    upper = np.where(push > 0, 0, np.where(boxed, room(size), INF))
    low = np.where(y < 0, 0, np.where(real & (bend == 0), -room(ROWS + 2), -INF))
    high = np.where((y > 0) | equal, 0, np.where(real, room(ROWS + 2), INF))
    x0 = [0 * x, rng.normal(size=size), x + 0.05 * rng.normal(size=size)][rng.integers(3)]
    return SimpleNamespace(
        **{"form": form, "x": x, "x0": x0, "A": A, "r": r, "cost": cost, "weight": weight},
        **{"lower": lower, "upper": upper, "radius": radius, "P": P, "t": t, "kink": kink},
        **{"G": G, "bend": bend, "low": low, "high": high, "y": y, "scale": 1.0},
        **{"centre": np.zeros(size), "unit": np.ones(size), "row_unit": np.ones((2, ROWS + 2))},
    )


# Each change takes the number of digits in the dtype, so that it strains both precisions alike.


def add_constant(q, rng, digits):
    constant = 10 ** (digits * rng.uniform(0.4, 1.3))
    if q.form == "linear":  # `losses.quadratic` has no constant, so a penalty holds it
        q.kink[-1], q.t[-1] = 1, constant
    else:
        q.r[-1] = np.sqrt(2 * constant)


def add_slack(q, rng, digits):
    """It could relax every row, but costs far more than any multiplier."""
    q.A[:, SLACK], q.x[SLACK], q.lower[SLACK] = 0, 0, 0
    q.cost[SLACK] = 10 ** (digits * rng.uniform(0.4, 1.2))
    q.G[:ROWS, SLACK] = np.where(q.y[:ROWS] < 0, 1, -1)


def add_huge_unknown(q, rng, digits):
    q.x[EXTRA] *= 10 ** (digits * rng.uniform(0.4, 1.1))


def add_loose_rows(q, rng, digits):
    far = lambda *shape: np.abs(q.x).max() * 10 ** rng.uniform(2, 2 * digits, shape)
    q.G[ROWS:] = rng.normal(size=q.G[ROWS:].shape)
    q.low[-1], q.high[ROWS:] = -far(), far(2)
    q.lower, q.upper = np.maximum(q.lower, -far(len(q.x))), np.minimum(q.upper, far(len(q.x)))


def add_dust(q, rng, digits):
    dust = rng.choice([1e-17, 1e-33])
    for M in (q.A[:-1], q.G, q.P[:-1], q.x0):
        M += (M == 0) * dust * rng.choice([-1, 0, 1], M.shape)


def shift(q, rng, digits):
    """An L1 penalty has its kink at 0, so its entries stay."""
    moved = (q.weight == 0) & (rng.random(len(q.x)) < rng.choice([0.2, 1]))
    moved[0], moved[SLACK:] = True, False
    q.centre = moved * rng.uniform(-1, 1, len(q.x)) * 10 ** (digits * rng.uniform(0.2, 0.6))


def change_units(q, rng, digits):
    q.unit, q.row_unit = (10 ** rng.uniform(-4, 4, v.shape) for v in (q.unit, q.row_unit))
    if q.form == "ball":
        q.unit[:SLACK] = q.unit[0]


def scale_objective(q, rng, digits):
    q.scale = 10 ** rng.uniform(-6, 6)


def add_ray(q, rng, digits):
    """The extra unknown earns as it grows, and does nothing or what the first one can undo."""
    copied = q.form != "ball" and rng.random() < 0.7
    for M in (q.A, q.G, q.P):
        M[:, EXTRA] = copied * M[:, 0]
    q.x[EXTRA], q.cost[EXTRA] = 0, -rng.uniform(0.3, 2)
    q.lower[[0, EXTRA]], q.upper[[0, EXTRA]] = -INF, INF
    q.unit[EXTRA] = q.unit[0]  # so that the columns are still equal once they are rounded


def add_contradiction(q, rng, digits):
    """The active rows imply `yᵀJ(x − solution) ≤ 0`, and the last row asks for more."""
    q.G[-1] = q.y @ (q.G + (q.bend * q.t)[:, None] * q.P)
    # Each row is promised to `tol` of its terms, which a shift makes large.
    margin = (
        rng.uniform(0.3, 2)
        + CONDITION * TOL[np.float32 if digits < 10 else np.float64] * np.abs(q.centre).max()
    )
    q.low[-1], q.high[-1] = margin * np.abs(q.y).sum(), INF


HARMLESS = {
    "constant": add_constant,
    "slack": add_slack,
    "huge": add_huge_unknown,
    "loose": add_loose_rows,
    "dust": add_dust,
    "shift": shift,
    "units": change_units,
    "scale": scale_objective,
}
CHANGES = HARMLESS | {"ray": add_ray, "contradiction": add_contradiction}


def kinds(name):
    """`mixed` makes a random half of the harmless changes, and `vertex` is a linear program."""
    form = FAMILIES[name].form
    bases = ["ray"] * (form not in ("residuals", "sparse"))
    bases += ["contradiction"] * (form in ("linear", "curved")) + ["vertex"] * (form == "linear")
    alone = [change for change in HARMLESS if (form, change) != ("sparse", "loose")]
    return ["unchanged", *alone, "mixed", *bases, *(f"{base} mixed" for base in bases)]


def express(q):
    """The data in the user's terms, in which `x = unit·(planted x + centre)`."""
    x, centre, root = q.x + q.centre, q.centre, np.sqrt(q.scale)
    A, scale, cost, u = q.A, q.scale, q.cost, q.x
    if q.form in ("sparse", "linear"):  # these losses have no centre, so the offsets take it up
        u = x
    b, p, level = A @ u - q.r, q.t - q.P @ u, q.G @ u + q.bend * q.t**2 / 2
    if q.form == "sparse":
        A, b = root * A, root * b
    if q.form == "linear":
        cost = cost - np.einsum("ki,k->i", A, b)
    A, (rows, kinks) = A / q.unit, q.row_unit
    return {
        "x0": q.unit * (q.x0 + centre),
        "centre": q.unit * centre,
        "A": A,
        "b": b,
        "Q": scale * np.einsum("ki,kj->ij", A, A),
        "scale": scale,
        "cost": scale * cost / q.unit,
        "weight": scale * q.weight / q.unit,
        "lower": q.unit * (x + q.lower),
        "upper": q.unit * (x + q.upper),
        "radius": q.unit[0] * q.radius,
        "G": rows[:, None] * q.G / q.unit,
        "low": rows * (level + q.low),
        "high": rows * (level + q.high),
        "bend": rows * q.bend / kinks**2,
        "P": kinks[:, None] * q.P / q.unit,
        "p": kinks * p,
        "kink": scale * q.kink / kinks,
    }


def allowance(q, dtype, changes):
    """How far each entry of a converged answer may be from the solution.

    An entry is promised to `tol` of its size, and to `√tol` where rounding limits, as it may after
    a change. The size is the documented one before any shift, and at least the entry's unit. A
    shift coarsens the grid that `x` and the offsets lie on, which moves the solution of the rounded
    problem and all that can be found of it by `eps·|shift|`, times the conditioning. Only the
    objective tells more than `tol·|shift|`, and it cannot when a large term is added to it. It
    is within `tol`, which at a curvature of 1 leaves `√(2·tol·objective)` in `x`.
    """
    H = np.abs(q.A.T @ q.A)
    size = np.maximum(np.abs(q.x) + H @ np.abs(q.x) / np.maximum(H.diagonal(), 1), 1)
    accuracy = np.sqrt(TOL[dtype]) if changes else CONDITION * TOL[dtype]
    if "shift" in changes and not {"constant", "huge"} & set(changes):
        objective = q.r @ q.r + q.weight @ np.abs(q.x) + q.kink @ np.abs(q.t)  # h(r) ≤ r²
        size = np.maximum(size, np.sqrt(2 * objective))
    precision = TOL[dtype] if {"constant", "huge"} & set(changes) else np.finfo(dtype).eps
    resolution = CONDITION * precision * np.abs(q.centre).max()
    return q.unit * (accuracy * size + resolution)


class Case(NamedTuple):
    seed: int
    index: int
    kind: str
    changes: list[str]
    data: dict
    solution: np.ndarray
    allowed: np.ndarray


def draw(name, dtype, seed, index):
    family, rng = FAMILIES[name], np.random.default_rng([seed, index])
    kind = kinds(name)[index % len(kinds(name))]
    words = kind.split()
    q = plant(rng, family.form, family.size, "vertex" in words)
    if "mixed" in words:
        words += [change for change in HARMLESS if rng.random() < 0.5]
    changes = [change for change in CHANGES if change in words]
    for change in changes:
        CHANGES[change](q, rng, -np.log10(np.finfo(dtype).eps))
    data = {key: np.asarray(value, dtype) for key, value in express(q).items()}
    solution = q.unit * (q.x + q.centre)
    return Case(seed, index, kind, changes, data, solution, allowance(q, dtype, changes))
