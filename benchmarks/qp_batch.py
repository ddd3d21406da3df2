"""Dense QPs as a layer: 50 unknowns, 100 inequalities and 10 equations, alone and in a batch.

Each contender gets the loosest power-of-ten tolerance at which every objective is within 1e-6 of
PIQP's at 1e-11, and every row holds to 1e-6 of its terms. jaxprox runs at its default, as it ends
on the active set at any tolerance. qpax runs under `lax.map`, since under `vmap` it can hang.
JAXopt's `BoxOSQP` takes minutes on the batch, so it runs only with `--only jaxopt`.
"""

import argparse
import functools

import jax
import jax.numpy as jnp
import jaxopt
import numpy as np
import piqp
import qpax
from timing import header, median, once, row

from jaxprox import losses, minimize, projections, prox, solvers

jax.config.update("jax_enable_x64", True)

N, INEQUALITIES, EQUATIONS, ACCURACY = 50, 100, 10, 1e-6


def draw(rng):
    root, A, G = (rng.normal(size=(rows, N)) for rows in (N, EQUATIONS, INEQUALITIES))
    Q, x = root @ root.T / N + np.eye(N) / 10, rng.normal(size=N)
    return Q, rng.normal(size=N), A, A @ x, G, G @ x + rng.uniform(size=INEQUALITIES)


def as_box(A, b, G, h):
    return jnp.vstack([A, G]), jnp.append(b, jnp.full_like(h, -jnp.inf)), jnp.append(b, h)


def as_sets(tol, Q, q, A, b, G, h, solver=None):
    g = projections.affine_set(A, b) + projections.polyhedron(G, h)
    return minimize(losses.quadratic(Q, q), jnp.zeros(N), prox=g, solver=solver).x


def smoothed(tol, *data):
    """The same `x`, with the derivative of a point on the central path."""
    return as_sets(tol, *data, solver=solvers.interior_point(smoothing=0.01))


def as_rows(tol, Q, q, *constraints):
    A, lower, upper = as_box(*constraints)
    g = prox.compose(projections.box(lower, upper), A)
    return minimize(losses.quadratic(Q, q), jnp.zeros(N), prox=g).x


def by_qpax(tol, *data):
    return qpax.solve_qp_primal(*data, solver_tol=tol)


def by_jaxopt(tol, Q, q, *constraints):
    A, *bounds = as_box(*constraints)
    found = jaxopt.BoxOSQP(tol=tol).run(params_obj=(Q, q), params_eq=A, params_ineq=tuple(bounds))
    return found.params.primal[0]


def by_piqp(tol, Q, q, A, b, G, h):
    solver = piqp.DenseSolver()
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = tol
    solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = tol / 10
    solver.setup(Q, q, A, b, G, None, h)
    solver.solve()
    return np.array(solver.result.x)


CONTENDERS = {
    "sets": ("jaxprox, `affine_set + polyhedron`", as_sets),
    "smoothed": ("jaxprox, `interior_point(smoothing=0.01)`", smoothed),
    "rows": ("jaxprox, `compose(box, A)`", as_rows),
    "qpax": ("qpax", by_qpax),
    "jaxopt": ("JAXopt `BoxOSQP`", by_jaxopt),
}


def error(problems, answers, reference):
    def one(problem, x, best):
        Q, q, A, b, G, h = problem
        value, least = (v @ (Q @ v / 2 + q) for v in (x, best))
        rows = abs(A @ x - b) / (abs(A) @ abs(x)), (G @ x - h) / (abs(G) @ abs(x))
        return np.max([abs(value / least - 1), *map(np.max, rows)])

    return np.max(list(map(one, problems, np.asarray(answers), reference)))


def loosest(solve_all, problems, reference):
    accurate = lambda tol: error(problems, solve_all(tol), reference) <= ACCURACY
    return next((tol for tol in 10.0 ** -np.arange(3, 10) if accurate(tol)), 1e-9)


def each(solve, problems):
    """Median milliseconds for one problem."""
    return 1e3 * float(np.median([median(solve, *problem, runs=3) for problem in problems]))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--batch", type=int, default=1024)
    usual = [key for key in CONTENDERS if key != "jaxopt"]
    parser.add_argument("--only", nargs="*", choices=CONTENDERS, default=usual)
    options = parser.parse_args()
    rng = np.random.default_rng(0)
    problems = [[np.asfortranarray(v) for v in draw(rng)] for _ in range(options.batch)]
    data = jax.device_put([np.array(part) for part in zip(*problems, strict=True)])
    reference, few = [by_piqp(1e-11, *problem) for problem in problems], problems[:32]
    jax.jit(jnp.sin)(1.0)  # start the backend

    header("Solver", "Error", "One, ms", "First call, s", "Batch, s", "With gradient, s")
    tol = loosest(lambda tol: [by_piqp(tol, *problem) for problem in few], few, reference)
    row("PIQP", f"tol {tol:g}", each(functools.partial(by_piqp, tol), few), "", "", "")
    for key in options.only:
        name, solve = CONTENDERS[key]

        def over_batch(tol, *data, key=key, solve=solve):
            one = lambda problem: solve(tol, *problem)
            return jax.lax.map(one, data) if key == "qpax" else jax.vmap(one)(data)

        first, _ = once(single := jax.jit(solve), 1e-6, *problems[0])
        tol = float(loosest(lambda tol, f=single: [f(tol, *p) for p in few], few, reference))
        batch, total = jax.jit(over_batch), lambda *args, f=over_batch: jnp.sum(f(*args) ** 2)
        while (worst := error(problems, batch(tol, *data), reference)) > ACCURACY and tol > 1e-9:
            tol /= 10
        gradient = jax.jit(jax.grad(functools.partial(total, tol), range(len(data))))
        one = each(functools.partial(single, tol), jax.device_put(few))
        times = median(batch, tol, *data, runs=3), median(gradient, *data, runs=3)
        row(name, f"{worst:.0e}", one, first, *times)


if __name__ == "__main__":
    main()
