"""NIST's 27 nonlinear fits (Statistical Reference Datasets), from both starts, at default settings.

Every answer is judged by its sum of squares in float64, on the data as published. It is accurate
if that exceeds the certified one by at most `1e-6·certified + ‖δ‖²`. Here `δᵢ = u·Σ|z·∂rᵢ/∂z|`,
over the parameters and data `z`, bounds the change in residual `i` when each is off by `u`,
relatively. At a minimum, such errors cost about `‖δ‖²` at most.

- In float64 `u` is 1e-10, as the certified parameters have 11 digits. That matters for Lanczos1,
  whose certified value is at rounding level.
- In float32 `u` is 4 eps: the rounding of data and parameters, and of a few operations on them.

The verdicts:

- solved: CONVERGED and accurate.
- FALSE: DIVERGED or INFEASIBLE; or CONVERGED and not accurate, where SciPy, going on from the
  answer in float64, lowers the value by more than the same tolerance.
- elsewhere: CONVERGED where SciPy gains nothing, at another minimum or on a plateau. Not solved.
- unsolved: any other status, with "accurate" added if the value is good all the same.

The parameters' error plays no part: it is large when two like terms of a model have swapped.
"""

import argparse
import collections
import dataclasses
import functools
import pathlib
import re
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import timing

from jaxprox import Status, losses, minimize, solvers

jax.config.update("jax_enable_x64", True)

ACCURACY = 1e-6
ROUNDING = {"float64": 1e-10, "float32": 4 * float(np.finfo(np.float32).eps)}


def saturation(b, x):
    return b[0] * (1 - jnp.exp(-b[1] * x))


def chwirut(b, x):
    return jnp.exp(-b[0] * x) / (b[1] + b[2] * x)


def enso(b, x):
    def wave(period, even, odd):
        angle = 2 * jnp.pi * x / period
        return even * jnp.cos(angle) + odd * jnp.sin(angle)

    return b[0] + wave(12, b[1], b[2]) + wave(b[3], b[4], b[5]) + wave(b[6], b[7], b[8])


def gauss(b, x):
    def peak(height, centre, width):
        return height * jnp.exp(-((x - centre) ** 2) / width**2)

    return b[0] * jnp.exp(-b[1] * x) + peak(b[2], b[3], b[4]) + peak(b[5], b[6], b[7])


def cubic_ratio(b, x):
    above = b[0] + b[1] * x + b[2] * x**2 + b[3] * x**3
    return above / (1 + b[4] * x + b[5] * x**2 + b[6] * x**3)


def lanczos(b, x):
    return b[0] * jnp.exp(-b[1] * x) + b[2] * jnp.exp(-b[3] * x) + b[4] * jnp.exp(-b[5] * x)


MODELS = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": saturation,
    "Chwirut1": chwirut,
    "Chwirut2": chwirut,
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": enso,
    "Eckerle4": lambda b, x: b[0] / b[1] * jnp.exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1": gauss,
    "Gauss2": gauss,
    "Gauss3": gauss,
    "Hahn1": cubic_ratio,
    "Kirby2": lambda b, x: (b[0] + b[1] * x + b[2] * x**2) / (1 + b[3] * x + b[4] * x**2),
    "Lanczos1": lanczos,
    "Lanczos2": lanczos,
    "Lanczos3": lanczos,
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * jnp.exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * jnp.exp(-x * b[3]) + b[2] * jnp.exp(-x * b[4]),
    "Misra1a": saturation,
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x: b[0] - b[1] * x[0] * jnp.exp(-b[2] * x[1]),  # of log y
    "Rat42": lambda b, x: b[0] / (1 + jnp.exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + jnp.exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - jnp.arctan(b[2] / (x - b[3])) / jnp.pi,
    "Thurber": cubic_ratio,
}


@dataclasses.dataclass(frozen=True)
class Fit:
    name: str
    residuals: Callable  # of (b, *args)
    fun: Callable  # their sum of squares, not halved
    args: tuple  # x and y
    starts: np.ndarray  # a row for each
    certified: np.ndarray  # the parameters
    value: float  # the certified `fun`


def read(path):
    text, model = path.read_text(), MODELS[path.stem]
    table = np.loadtxt(re.findall(r"^\s*b\d+\s*=(.*)$", text, re.MULTILINE))
    value = float(re.search(r"Residual Sum of Squares:\s*(\S+)", text)[1])
    y, *x = np.loadtxt(text.rpartition("Data:")[2].splitlines()[1:]).T

    def residuals(b, x, y):
        return model(b, x) - y

    def fun(b, x, y):
        return jnp.sum(residuals(b, x, y) ** 2)

    args = np.squeeze(x), np.log(y) if path.stem == "Nelson" else y
    return Fit(path.stem, residuals, fun, args, table[:, :2].T, table[:, 2], value)


def problems(data, only=None):
    """Each `Fit` in the folder `data/nist`, or those named, in NumPy float64."""
    for name in only or MODELS:
        yield read(pathlib.Path(data) / "nist" / f"{name}.dat")


def rounding_cost(fit, precision):
    """`‖δ‖²`, at the certified parameters."""
    b, (x, y) = fit.certified, fit.args
    by_b, by_x = jax.jit(jax.jacfwd(fit.residuals, (0, 1)))(b, x, y)
    terms = np.abs(by_b) @ np.abs(b) + np.abs(by_x).reshape(y.size, -1) @ np.abs(x).ravel()
    return float(np.sum((ROUNDING[precision] * (terms + np.abs(y))) ** 2))


@functools.cache
def compiled(residuals):
    return jax.jit(residuals), jax.jit(jax.jacfwd(residuals))


def least_squares(fit, start, args, **options):
    fun, jac = (lambda b, f=f: np.array(f(b, *args), float) for f in compiled(fit.residuals))
    with np.errstate(all="ignore"):
        return scipy.optimize.least_squares(fun, np.array(start, float), jac, **options)


def go_on(fit, b):
    """The least sum of squares that SciPy reaches from `b`."""
    tight = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "x_scale": "jac", "max_nfev": 2000}
    best = np.inf
    for method in ("lm", "trf"):
        try:
            best = min(best, 2 * least_squares(fit, b, fit.args, method=method, **tight).cost)
        except ValueError:  # a Jacobian that is not finite
            continue
    return best


def judge(fit, b, status, precision):
    """The float64 sum of squares at `b`, and the verdict."""
    with np.errstate(over="ignore"):
        value = float(np.sum(np.asarray(compiled(fit.residuals)[0](b, *fit.args)) ** 2))

    def near(best):
        excess = value - best * (1 + ACCURACY)
        return excess <= 0 or excess <= rounding_cost(fit, precision)

    if status in ("DIVERGED", "INFEASIBLE"):
        return value, "FALSE"
    if status != "CONVERGED":
        return value, "unsolved, accurate" if near(fit.value) else "unsolved"
    if near(fit.value):
        return value, "solved"
    return value, "elsewhere" if np.isfinite(value) and near(go_on(fit, b)) else "FALSE"


# A contender takes a fit, and gives `(start, *args) -> (parameters, status, steps, residual)`.


def ours(fit, solver=None, residuals=False):
    @jax.jit
    def run(start, *args):
        if residuals:
            return minimize(losses.residuals(fit.residuals, *args), start, solver=solver)
        return minimize(fit.fun, start, args=args, solver=solver)

    def solve(start, *args):
        result = run(start, *args)
        return result.x, Status(int(result.status)).name, result.num_steps, float(result.residual)

    return solve


def scipy_lm(fit):
    """Its steps are evaluations, and its own arithmetic is float64 whatever the model's."""

    def solve(start, *args):
        result = least_squares(fit, start, args, method="lm")
        return result.x, "CONVERGED" if result.success else "MAX_STEPS", result.nfev, ""

    return solve


def optimistix_lm(fit):
    """It has no default tolerance, so it gets SciPy's in float64, and our limit on steps."""
    import optimistix

    @jax.jit
    def run(start, *args):
        tol = 1e-8 if start.dtype == np.float64 else 1e-5
        fun, solver = lambda b, a: fit.residuals(b, *a), optimistix.LevenbergMarquardt(tol, tol)
        found = optimistix.least_squares(fun, solver, start, args, max_steps=10_000, throw=False)
        return found.value, found.result == optimistix.RESULTS.successful, found.stats["num_steps"]

    def solve(start, *args):
        b, success, steps = run(start, *args)
        return b, "CONVERGED" if success else "FAILED", steps, ""

    return solve


def report(title, contender, fits, precision):
    columns = "status", "steps", "residual", "value", "certified", "excess", "parameter error"
    timing.header(f"{title}, {precision}", *columns, "verdict")
    verdicts = collections.Counter()
    for fit in fits:
        solve = contender(fit)
        for number, start in enumerate(fit.starts, 1):
            with jax.enable_x64(precision == "float64"):
                b, status, steps, residual = solve(*map(jnp.asarray, (start, *fit.args)))
            b = np.asarray(b, float)
            value, verdict = judge(fit, b, status, precision)
            verdicts[verdict] += 1
            errors = value / fit.value - 1, np.abs(b / fit.certified - 1).max()
            figures = f"{value:.7e}", f"{fit.value:.7e}", *(f"{e:.1e}" for e in errors)
            residual = residual if residual == "" else f"{residual:.1e}"
            timing.row(f"{fit.name} {number}", status, int(steps), residual, *figures, verdict)
    print(
        f"\n{title}, {precision}: {verdicts['solved']} of {verdicts.total()} solved, "
        f"{verdicts['FALSE']} false, {verdicts['elsewhere']} converged elsewhere, "
        f"{verdicts['unsolved, accurate']} accurate but not converged"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=pathlib.Path, required=True, help="has nist/*.dat")
    parser.add_argument(
        "--residuals", action="store_true", help="use losses.residuals and levenberg_marquardt"
    )
    parser.add_argument("--solver", choices=solvers.__all__, metavar="NAME", help="from solvers")
    parser.add_argument("--float32", action="store_true")
    parser.add_argument("--only", nargs="+", choices=MODELS, metavar="NAME", help="the fits to run")
    parser.add_argument("--peers", action="store_true", help="run SciPy and optimistix too")
    options = parser.parse_args()

    name = options.solver or ("levenberg_marquardt" if options.residuals else None)
    solver = getattr(solvers, name)() if name else None
    title = f"{'residuals' if options.residuals else 'sum of squares'}, {name or 'default'}"
    contenders = {title: functools.partial(ours, solver=solver, residuals=options.residuals)}
    if options.peers:
        contenders |= {"SciPy lm": scipy_lm, "optimistix": optimistix_lm}
    fits = list(problems(options.data, options.only))
    for title, contender in contenders.items():
        report(title, contender, fits, "float32" if options.float32 else "float64")
        jax.clear_caches()


if __name__ == "__main__":
    main()
