"""Unconstrained and bounded CUTEst problems (Gould, Orban and Toint, 2015), from sif2jax.

A value is accurate if it exceeds the best by at most 1e-6 of it, or by `--floor`, since many of
the minima are 0. All is in float64.

By default each problem is solved at default settings, and the best value is what SciPy reaches by
going on from the answer for at most `--seconds`.

- solved: CONVERGED, accurate and within the bounds.
- FALSE: CONVERGED otherwise; INFEASIBLE; or DIVERGED where SciPy comes to rest.
- unsolved: any other status, with "accurate" added if the value is good all the same.
- out of time: still running after two minutes.

With `--speed` the best value is the least that any contender reaches at a tight tolerance, in
about `--seconds` and at most 10,000 steps. One that ends in a worse local minimum has not solved
the problem. JAXopt and optax are timed over the fewest iterations that are accurate. We, and SciPy
for the count of evaluations, stop at the loosest power-of-ten tolerance that is. Compiling takes
most of such a run: `--every` and `--no-counts` shorten it.
"""

import argparse
import bisect
import collections
import concurrent.futures
import contextlib
import dataclasses
import functools
import importlib
import importlib.util
import pathlib
import statistics
import sys
import time
import types
import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize
import threadpoolctl
import timing

from jaxprox import ConvergenceWarning, Status, minimize, projections, solvers

jax.config.update("jax_enable_x64", True)

ACCURACY = 1e-6
MAX_STEPS = 10_000
LIMIT = 120  # seconds for one solve
PATIENCE = 20  # iterations without a lower value that end a peer's run
TOLERANCES = [10.0**-p for p in range(1, 13)]


@dataclasses.dataclass(frozen=True)
class Problem:
    name: str
    fun: Callable  # of x alone
    x0: np.ndarray  # as published: a few are outside the bounds
    bounds: tuple | None  # lower and upper

    @property
    def prox(self):
        return box(self.bounds)

    @property
    def limits(self):
        return self.bounds or (np.full(self.x0.size, -np.inf), np.full(self.x0.size, np.inf))

    @property
    def feasible_start(self):
        return np.clip(self.x0, *self.limits)

    @functools.cached_property
    def value_and_grad(self):
        return jax.jit(jax.value_and_grad(self.fun))

    def evaluate(self, x):
        value, gradient = self.value_and_grad(np.asarray(x))
        return float(value), np.array(gradient)


def box(bounds):
    return None if bounds is None else projections.box(*bounds)


@functools.cache
def catalogue():
    """sif2jax's problems by name. Empty parents keep its constrained ones, minutes' worth, out."""
    if "sif2jax" not in sys.modules:
        root = pathlib.Path(importlib.util.find_spec("sif2jax").origin).parent
        for name, folder in (("sif2jax", root), ("sif2jax.cutest", root / "cutest")):
            sys.modules[name] = types.ModuleType(name)
            sys.modules[name].__path__ = [str(folder)]
    found = {}
    for kind in ("unconstrained_minimisation", "bounded_minimisation"):
        module = importlib.import_module(f"sif2jax.cutest._{kind}")
        found |= {source.name: source for source in getattr(module, f"{kind}_problems")}
    return found


def names(data):
    return (pathlib.Path(data) / "cutest.txt").read_text().split()


def problems(data, only=None):
    """Each `Problem` listed in `data/cutest.txt`, or those named."""
    for name in only or names(data):
        source = catalogue()[name]
        bounds = tuple(np.asarray(side, float) for side in getattr(source, "bounds", None) or ())
        bounds = bounds if np.isfinite(bounds).any() else None
        yield Problem(name, objective(source), np.asarray(source.y0, float), bounds)


def objective(source):
    args = source.args
    return lambda x: source.objective(x, args)


def target(best, floor):
    return best + max(ACCURACY * abs(best), floor)


def go_on(problem, x, seconds):
    """The least value that SciPy reaches from `x`, and whether it came to rest in time.

    A free first step could land in another basin and discredit a true local minimum. So L-BFGS-B
    and TNC search a small box, which moves and grows for as long as they approach its edge.
    Both stall in narrow valleys, so a small problem first gets Newton's method in a trust region.
    """
    lower, upper = problem.limits
    x = np.clip(x, lower, upper)
    best = problem.evaluate(x)[0]
    hessian = jax.jit(jax.hessian(problem.fun)).lower(x).compile() if x.size <= 100 else None
    deadline = time.perf_counter() + seconds

    def search(method, radius, **options):
        centre, (base, gradient) = x, problem.evaluate(x)
        low, high = (np.clip((side - x) / radius, -1, 1) for side in (lower, upper))
        free = np.where(gradient > 0, low < 0, high > 0)
        slope = np.abs(gradient * radius)[free].max(initial=0) or 1.0
        stop = deadline if method == "TNC" else (time.perf_counter() + deadline) / 2

        def scaled(z):
            nonlocal x, best
            if time.perf_counter() > stop:
                raise TimeoutError
            point = np.clip(centre + radius * z, lower, upper)
            value, gradient = problem.evaluate(point)
            if value < best:
                x, best = point, value
            return (value - base) / slope, gradient * radius / slope

        def curvature(z):
            matrix = np.asarray(hessian(np.clip(centre + radius * z, lower, upper)))
            return matrix * np.outer(radius, radius) / slope + np.diag(1.0 * ~free)

        settings = {"bounds": scipy.optimize.Bounds(low, high)}
        failures = (TimeoutError,)
        if method == "trust-exact":  # It takes no bounds, so what presses on one is held there.
            radius, settings = radius * free, {"hess": curvature}
            failures += (ValueError, UnboundLocalError)  # from a degenerate or infinite Hessian
        with contextlib.suppress(*failures), np.errstate(all="ignore"):
            start = np.zeros(x.size)
            scipy.optimize.minimize(scaled, start, (), method, True, options=options, **settings)

    size = 1e-3
    while np.isfinite(best) and np.abs(x).max() < 1e100:
        before, radius = x, size * np.maximum(np.abs(x), 1e-3)
        if hessian:
            search("trust-exact", radius, gtol=1e-12, max_trust_radius=1e6, maxiter=200)
        search("L-BFGS-B", radius, ftol=0, gtol=0, maxcor=20, maxfun=1000)
        search("TNC", radius, ftol=0, gtol=0, xtol=0, maxfun=1000)
        if time.perf_counter() > deadline:
            break
        if np.all(np.abs(x - before) < radius / 2):
            return best, True
        size = min(10 * size, 1e3)
    return best, False


def judge(problem, x, status, seconds, floor):
    """The value at `x`, SciPy's from there, and the verdict."""
    value, (lower, upper) = problem.evaluate(x)[0], problem.limits
    finite = np.isfinite(value) and np.isfinite(x).all()
    best, at_rest = go_on(problem, x if finite else problem.x0, seconds)
    slack = ACCURACY * np.abs(x)
    accurate = finite and value <= target(best, floor)
    accurate = accurate and np.all((lower - slack <= x) & (x <= upper + slack))
    if status == Status.CONVERGED:
        return value, best, "solved" if accurate else "FALSE"
    if status == Status.INFEASIBLE or (status == Status.DIVERGED and at_rest):
        return value, best, "FALSE"
    return value, best, "unsolved, accurate" if accurate else "unsolved"


def reliability(cases, solver, seconds, floor):
    columns = "n", "status", "steps", "residual", "value", "SciPy gains", "first call, s"
    timing.header("Problem", *columns, "verdict")
    verdicts = collections.defaultdict(list)
    for problem in cases:
        solve = functools.partial(minimize, problem.fun, prox=problem.prox, solver=solver)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            first, result = timing.within(LIMIT, solve, problem.x0)
        if result is None:
            verdicts["out of time"].append(problem.name)
            timing.row(problem.name, problem.x0.size, *[""] * 5, first, "out of time")
            continue
        status = Status(int(result.status))
        value, best, verdict = judge(problem, np.asarray(result.x), status, seconds, floor)
        verdicts[verdict].append(problem.name)
        figures = f"{result.residual:.1e}", f"{value:.7e}", f"{value - best:.1e}", first
        steps = int(result.num_steps)
        timing.row(problem.name, problem.x0.size, status.name, steps, *figures, verdict)
        jax.clear_caches()
    solved, total = len(verdicts.pop("solved", ())), sum(map(len, verdicts.values()))
    print(f"\n{solved} of {solved + total} solved, {len(verdicts.get('FALSE', ()))} false")
    for verdict, members in sorted(verdicts.items()):
        print(f"{verdict} ({len(members)}):", *members)


def counted(fun, counts):
    """`fun`, counting evaluations (with the gradient or not) and Hessian-vector products.

    The products are those of reverse mode, as jaxprox takes them.
    """

    def tick(kind, x):
        # The argument ties the count to `x`, so that it is repeated under `vmap` and `linearize`.
        jax.debug.callback(lambda _: counts.update([kind]), x[0])

    @jax.custom_jvp
    def value(x):
        tick("evaluations", x)
        return fun(x)

    @jax.custom_vjp
    def both(x):
        tick("evaluations", x)
        return jax.value_and_grad(fun)(x)

    @value.defjvp
    def _(primals, tangents):
        output, gradient = both(*primals)
        return output, gradient @ tangents[0]

    def pull(x, cotangents):
        tick("products", cotangents[1])
        return jax.vjp(jax.value_and_grad(fun), x)[1](cotangents)

    both.defvjp(lambda x: (both(x), x), pull)
    return value


def iterate(step, value_of, x, state, limit, goal):
    """A peer's loop, until `goal`, `limit` or a stall. It gives the least value, and the last x.

    `limit` and `goal` are traced, so that one program serves the tight run and the timed ones.
    """

    def going(carry):
        *_, count, best, idle = carry
        return (count < limit) & (best > goal) & (idle < PATIENCE)

    def advance(carry):
        x, state, count, best, idle = carry
        x, state = step(x, state)
        value = value_of(state)
        return x, state, count + 1, jnp.fmin(best, value), jnp.where(value < best, 0, idle + 1)

    x, *_, best, _ = jax.lax.while_loop(going, advance, (x, state, 0, jnp.inf, 0))
    return best, x


def jaxopt_lbfgsb(fun, x0, bounds, limit, goal):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import jaxopt

    solver = jaxopt.LBFGSB(fun)
    step = functools.partial(solver.update, bounds=bounds)
    return iterate(step, lambda state: state.value, x0, solver.init_state(x0, bounds), limit, goal)


def optax_lbfgs(fun, x0, _, limit, goal):
    solver, evaluate = optax.lbfgs(), optax.value_and_grad_from_state(fun)

    def step(x, state):
        value, grad = evaluate(x, state=state)
        update, state = solver.update(grad, state, x, value=value, grad=grad, value_fn=fun)
        return optax.apply_updates(x, update), state

    value_of = lambda state: optax.tree.get(state, "value")
    return iterate(step, value_of, x0, solver.init(x0), limit, goal)


def scipy_trace(problem, seconds):
    """For each iterate of L-BFGS-B: the evaluations so far, the value, and its `gtol` measure."""
    rows, calls, last = [], 0, None
    (lower, upper), deadline = problem.limits, time.perf_counter() + seconds

    def evaluate(x):
        nonlocal calls, last
        calls, last = calls + 1, problem.evaluate(x)
        if calls == 1:
            record(x)
        return last

    def record(x):
        value, gradient = last
        rows.append((calls, value, np.abs(np.clip(gradient, x - upper, x - lower)).max()))
        if calls > 1 and time.perf_counter() > deadline:
            raise StopIteration

    scipy.optimize.minimize(
        evaluate,
        problem.feasible_start,
        jac=True,
        method="L-BFGS-B",
        bounds=problem.bounds and scipy.optimize.Bounds(lower, upper),
        callback=record,
        options={"ftol": 0, "gtol": 0, "maxiter": MAX_STEPS, "maxfun": 20 * MAX_STEPS},
    )
    return np.array(rows).T


def scipy_evaluations(trace, goal):
    """The evaluations at the best power of ten for `gtol` or `ftol`, or `None`."""
    calls, values, gradients = trace
    sizes = np.maximum(np.maximum(np.abs(values[:-1]), np.abs(values[1:])), 1)
    falls = np.append(np.inf, -np.diff(values) / sizes)
    stops = [len(values) - 1]
    for measure in (gradients, falls):
        for tol in 10.0 ** np.arange(-16, 9):
            stops.extend(np.flatnonzero(measure <= tol)[:1])
    return min((int(calls[stop]) for stop in stops if values[stop] <= goal), default=None)


def race(problem, solver, seconds, floor, count, stop):
    """Milliseconds for each contender that solves `problem`, and the counts of evaluations."""
    data = jax.device_put((problem.feasible_start, problem.bounds))
    counts, found = collections.Counter(), {}
    warm = functools.partial(timing.median, runs=5, budget=0.05)
    # Our limit on steps is fixed when compiling, so it comes from a guess at the cost of one.
    cost = warm(problem.value_and_grad, problem.feasible_start) + 2e-8 * problem.x0.size
    settings = {"solver": solver, "max_steps": int(np.clip(seconds / cost, 100, MAX_STEPS))}

    def solve(fun, x0, bounds, tol):
        result = minimize(fun, x0, prox=box(bounds), tol=tol, stop=stop, **settings)
        return result.value, result.x

    peers = {"JAXopt": jaxopt_lbfgsb} | ({} if problem.bounds else {"optax": optax_lbfgs})
    # Compiling is most of a run, so it overlaps with tracing. It is over before any timing.
    with concurrent.futures.ThreadPoolExecutor(2) as pool:

        def build(program, fun, *args):
            return pool.submit(jax.jit(functools.partial(program, fun)).lower(*data, *args).compile)

        fun = jax.jit(problem.fun)  # traced once for all
        jobs = [build(solve, fun, 1.0), *(build(peer, fun, 0, 0.0) for peer in peers.values())]
        counting = build(solve, counted(fun, counts), 1.0) if count else None
        timed, *programs = (job.result() for job in jobs)

    trace = scipy_trace(problem, seconds)
    reached = {"ours": float(timed(*data, TOLERANCES[-1])[0]), "SciPy": trace[1, -1]}
    for name, run in zip(peers, programs, strict=True):
        probe = min(timing.once(run, *data, 10, -np.inf)[0] for _ in range(2)) / 10
        reached[name] = float(run(*data, int(np.clip(seconds / probe, 100, MAX_STEPS)), -np.inf)[0])
    best = min(filter(np.isfinite, reached.values()), default=np.nan)
    goal = target(best, floor)

    for name, run in zip(peers, programs, strict=True):
        if reached[name] <= goal:
            found[name] = 1e3 * warm(run, *data, MAX_STEPS, goal)
    if evaluations := scipy_evaluations(trace, goal):
        found["SciPy"] = evaluations
    if reached["ours"] <= goal:
        # A few warm solves cost less than compiling one that keeps a history.
        accurate = lambda tol: float(timed(*data, tol)[0]) <= goal
        tol = TOLERANCES[bisect.bisect_left(TOLERANCES[:-1], True, key=accurate)]
        found |= {"tol": tol, "ours": 1e3 * warm(timed, *data, tol)}
        if count:
            jax.block_until_ready(counting.result()(*data, tol))
            jax.effects_barrier()
            found |= {key: counts[key] for key in ("evaluations", "products")}
    return found


def speed(cases, solver, seconds, floor, count, stop):
    columns = {
        "tol": "tol",
        "ours": "ours, ms",
        "JAXopt": "JAXopt, ms",
        "optax": "optax, ms",
        "evaluations": "evaluations",
        "products": "Hessian products",
        "SciPy": "SciPy's evaluations",
    }
    timing.header("Problem", "n", *columns.values())
    rows, unconstrained = [], []
    for problem in cases:
        found = race(problem, solver, seconds, floor, count, stop)
        rows.append(found)
        unconstrained += [] if problem.bounds else [found]
        blank = {"optax": ""} if problem.bounds else {}
        timing.row(problem.name, problem.x0.size, *((blank | found).get(k, "-") for k in columns))
        jax.clear_caches()

    def compare(label, peer, rows, ratio):
        ratios = [ratio(row) for row in rows if "ours" in row and peer in row]
        mean = statistics.geometric_mean(ratios) if ratios else "-"
        solved = (sum(name in row for row in rows) for name in ("ours", peer))
        timing.row(label, len(rows), *solved, len(ratios), mean)

    timing.header("Ratio", "problems", "we solve", "the peer solves", "both", "geometric mean")
    compare("time, JAXopt / ours", "JAXopt", rows, lambda r: r["JAXopt"] / r["ours"])
    compare("time, optax / ours", "optax", unconstrained, lambda r: r["optax"] / r["ours"])
    if not count:
        return
    compare("evaluations, ours / SciPy", "SciPy", rows, lambda r: r["evaluations"] / r["SciPy"])
    compare(
        "with products", "SciPy", rows, lambda r: (r["evaluations"] + r["products"]) / r["SciPy"]
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=pathlib.Path, required=True, help="has cutest.txt")
    parser.add_argument("--solver", choices=solvers.__all__, metavar="NAME", help="from solvers")
    parser.add_argument("--only", nargs="+", metavar="NAME", help="the problems to run")
    parser.add_argument("--every", type=int, default=1, metavar="K", help="run every Kth problem")
    parser.add_argument("--speed", action="store_true", help="time lbfgs against its peers")
    parser.add_argument("--stop", default="distance", help="ours, with --speed")
    parser.add_argument("--no-counts", action="store_true", help="spare --speed a compilation")
    parser.add_argument("--seconds", type=float, default=2.0, help="for each check or tight run")
    parser.add_argument("--floor", type=float, default=1e-10, help="an excess that counts as 0")
    options = parser.parse_args()

    chosen = (options.only or names(options.data))[:: options.every]
    if unknown := [name for name in chosen if name not in catalogue()]:
        parser.error(f"no such problem: {', '.join(unknown)}")
    name = options.solver or ("lbfgs" if options.speed else None)
    solver = getattr(solvers, name)() if name else None
    timed = functools.partial(speed, count=not options.no_counts, stop=options.stop)
    run = timed if options.speed else reliability
    # SciPy's BLAS threads would spin between its calls, and take cores from XLA.
    with threadpoolctl.threadpool_limits(1, "blas"):
        run(problems(options.data, chosen), solver, options.seconds, options.floor)


if __name__ == "__main__":
    main()
