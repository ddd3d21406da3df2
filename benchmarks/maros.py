"""The convex QPs of Maros and Mészáros at default settings, beside PIQP, Clarabel and OSQP.

`--data DIR` holds `maros/NAME.mat` and `maros/optimal.csv`. A problem is solved if the solver says
so, its objective is within 1e-6 of the published one, and each row holds to 1e-6 of its terms.
A row whose terms all vanish needs some allowance, so the last table counts three ways: with 1e-6 in
absolute terms, as the peers' tolerances assume; with only the rounding of the largest entry of
`x`; and with none, which can be out of reach, since some bounds in the files are 1e-16 for 0.
"""

import argparse
import collections
import csv
import pathlib
import statistics
import warnings

import jax
import numpy as np
import scipy.io
import scipy.sparse as sp
from timing import header, median, once, row

import jaxprox
from jaxprox import Status, losses, projections, prox

jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore", jaxprox.ConvergenceWarning)

ACCURACY, SMALL, SECONDS = 1e-6, 500, 10
QP = collections.namedtuple("QP", "P q r A lower upper floor ceiling")


def load(path):
    data = scipy.io.loadmat(path)
    q, lower, upper = (data[key].ravel().astype(float) for key in "qlu")
    lower, upper = np.where(lower < -9e19, -np.inf, lower), np.where(upper > 9e19, np.inf, upper)
    P, A, m = sp.csc_matrix(data["P"] * 1.0), sp.csr_matrix(data["A"] * 1.0), len(lower) - len(q)
    return QP(P, q, data["r"].item(), A[:m].tocsc(), lower[:m], upper[:m], lower[m:], upper[m:])


def stacked(qp):
    """With the bounds as rows."""
    A = sp.vstack([qp.A, sp.eye(len(qp.q))], "csc")
    return A, np.append(qp.lower, qp.floor), np.append(qp.upper, qp.ceiling)


# Each returns `x`, and "solved", "no solution" or another word for giving up.
def ours(qp):
    rows = prox.compose(projections.box(qp.lower, qp.upper), qp.A)
    g = projections.box(qp.floor, qp.ceiling) + rows
    result = jaxprox.minimize(losses.quadratic(qp.P, qp.q), np.zeros(len(qp.q)), prox=g)
    status = Status(int(result.status)).name
    words = {"CONVERGED": "solved", "INFEASIBLE": "no solution", "DIVERGED": "no solution"}
    return np.asarray(result.x), words.get(status, status)


def by_piqp(qp):
    import piqp

    solver, equal = piqp.SparseSolver(), qp.lower == qp.upper
    equations, others = (qp.A[equal], qp.upper[equal]), (qp.lower[~equal], qp.upper[~equal])
    solver.setup(qp.P, qp.q, *equations, qp.A[~equal], *others, qp.floor, qp.ceiling)
    return in_words(solver.solve().name, solver.result.x)


def by_clarabel(qp):
    import clarabel

    A, lower, upper = stacked(qp)
    equal = lower == upper
    high, low = ~equal & (upper < np.inf), ~equal & (lower > -np.inf)
    cones = [clarabel.ZeroConeT(equal.sum()), clarabel.NonnegativeConeT(high.sum() + low.sum())]
    rows = sp.vstack([A[equal], A[high], -A[low]], "csc")
    bounds = np.concatenate([upper[equal], upper[high], -lower[low]])
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.time_limit = False, SECONDS
    found = clarabel.DefaultSolver(sp.triu(qp.P, format="csc"), qp.q, rows, bounds, cones, settings)
    found = found.solve()
    return in_words(str(found.status), found.x)


def by_osqp(qp):
    import osqp

    solver = osqp.OSQP()
    solver.setup(qp.P, qp.q, *stacked(qp), verbose=False, time_limit=SECONDS)
    found = solver.solve(raise_error=False)
    return in_words(found.info.status, found.x)


def in_words(status, x):
    status = status.lower().removeprefix("piqp_")
    return np.array(x, float), "no solution" if "infeasible" in status else status


SOLVERS = {"jaxprox": ours, "PIQP": by_piqp, "Clarabel": by_clarabel, "OSQP": by_osqp}


def judge(qp, x, best):
    """The relative excess of the objective, and the violation after each allowance."""
    A, lower, upper = stacked(qp)
    image, terms = A @ x, abs(A) @ abs(x)
    outside = abs(image - np.clip(image, lower, upper))
    rounding = 8 * np.finfo(float).eps * abs(x).max() * (abs(A) @ np.ones(len(x)))
    relative = lambda v: np.max(np.maximum(v, 0) / (np.maximum(terms, v) + np.finfo(float).tiny))
    value = x @ (qp.P @ x) / 2 + qp.q @ x + qp.r
    # Where the published value is 0 to its eight digits, the constant term sets the scale.
    excess = (value - best) / max(abs(best), 1e-8 * abs(qp.r) / ACCURACY)
    return excess, *(relative(outside - allowance) for allowance in (ACCURACY, rounding, 0))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=pathlib.Path, required=True)
    parser.add_argument("--only", nargs="*", help="names of problems")
    parser.add_argument("--solvers", nargs="*", choices=SOLVERS, default=list(SOLVERS))
    options = parser.parse_args()
    folder = options.data / "maros"
    with open(folder / "optimal.csv") as file:
        published = {
            line["name"]: float(line["optimal_objective"]) for line in csv.DictReader(file)
        }
    solvers = {name: SOLVERS[name] for name in options.solvers}

    counts, times = collections.defaultdict(int), collections.defaultdict(dict)
    header("Problem", "Unknowns", "Rows", *(f"{name}, ms" for name in solvers))
    for name in options.only or sorted(path.stem for path in folder.glob("*.mat")):
        qp, cells = load(folder / f"{name}.mat"), []
        size = "small" if max(qp.A.shape) <= SMALL else "large"
        for solver, solve in solvers.items():
            seconds, (x, verdict) = once(solve, qp)
            excess, violation, tight, strict = judge(qp, x, published[name])
            # A feasible point below the published value shows only that the value is rounded.
            right = violation <= ACCURACY and excess <= ACCURACY
            solved = verdict == "solved" and right and abs(excess) <= ACCURACY
            false = verdict == "no solution" or (verdict == "solved" and not right)
            if solved:
                seconds = times[solver, size][name] = median(solve, qp, runs=3)
            marks = 1, solved, solved and tight <= ACCURACY, solved and strict <= ACCURACY, false
            counts[solver, size] += np.array(marks, int)
            note = f" ({verdict}: objective {excess:.0e}, rows {violation:.0e})"
            cells.append(f"{1e3 * seconds:.3g}" + ("" if solved else note))
        row(name, *qp.A.shape[::-1], *cells)
        jax.clear_caches()

    header("Solver", "Size", "Problems", "Solved", "To rounding", "No allowance", "False verdicts")
    for key, marks in sorted(counts.items()):
        row(*key, *marks)

    header("Our warm time over", "Size", "Problems that both solve", "Geometric mean")
    for (solver, size), theirs in sorted(times.items()):
        mine = times.get(("jaxprox", size), {})
        ratios = [mine[name] / seconds for name, seconds in theirs.items() if name in mine]
        if ratios and solver != "jaxprox":
            row(solver, size, len(ratios), statistics.geometric_mean(ratios))


if __name__ == "__main__":
    main()
