"""Operators against optax and JAXopt, and how their cost grows.

Run `python benchmarks/operators.py [simplex] [peers] [loops] [scaling]`. All is under `jit`,
in float64 unless a row says otherwise, with the input and the parameters passed as arguments.
"""

import sys
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
from timing import header, median, once, row

from jaxprox import projections, prox

with warnings.catch_warnings(action="ignore"):
    from jaxopt import projection as jaxopt_sets
    from jaxopt import prox as jaxopt_prox

jax.config.update("jax_enable_x64", True)
rng = np.random.default_rng(0)
optax_sets = optax.projections
MILLION = 1_000_000


def normal(*shape):
    return jnp.asarray(rng.normal(size=shape))


def apply(g, x):
    return g(x)


def unpacking(fn):
    return lambda x, parameters: fn(x, *parameters)


def compare(name, size, g, x, peer_name, peer, parameters, ours=apply, rounds=1):
    """One row. Rounds alternate between the two, so that both meet the same noise."""
    contenders = [(jax.jit(lambda g, x: ours(g, x)), g, x), (jax.jit(peer), x, parameters)]
    (first, z), (_, expected) = (once(*call) for call in contenders)
    times = [[median(*call, budget=0.5) for call in contenders] for _ in range(rounds)]
    mine, theirs = 1e3 * np.median(times, axis=0)
    gap = f"{float(jnp.max(abs(z - expected))):.0e}"
    row(name, size, mine, peer_name, theirs, theirs / mine, 1e3 * first, gap)


def comparison_header():
    header("Operator", "Size", "ms", "Peer", "Peer ms", "Speed-up", "First call ms", "Difference")


def simplex():
    comparison_header()
    for name in ("simplex", "l1_ball"):
        g, peer = getattr(projections, name)(1.0), getattr(optax_sets, f"projection_{name}")
        compare(name, "10⁶", g, normal(MILLION), "optax", peer, 1.0)
        rows, peer_rows = jax.vmap(apply, (None, 0)), jax.vmap(peer, (0, None))
        compare(name, "4,096 × 128", g, normal(4096, 128), "optax", peer_rows, 1.0, rows, rounds=3)
        for total in (1e3, 1e5):  # these keep about 0.1% and 10% of the entries
            with jax.enable_x64(False):  # optax would widen its answer
                x, wide = jnp.asarray(rng.laplace(size=MILLION)), getattr(projections, name)(total)
                compare(
                    name, f"10⁶ Laplace, float32, total {total:,.0f}", wide, x, "optax", peer, total
                )
    # Every scale holds equally many entries, which makes the search take the most passes.
    graded = jnp.asarray(-(10 ** rng.uniform(-15, 0, MILLION)))
    peer = optax_sets.projection_simplex
    compare("simplex", "10⁶, graded", projections.simplex(1e-6), graded, "optax", peer, 1e-6)


def peers():
    x, a = normal(MILLION), normal(MILLION)
    sets = {
        "non_negative": (),
        "box": (-0.5, 0.5),
        "l2_ball": (1.0,),
        "l2_sphere": (1.0,),
        "linf_ball": (1.0,),
        "hyperplane": (a, -5000.0),
        "halfspace": (a, -5000.0),
    }
    comparison_header()
    for name, p in sets.items():
        g = getattr(projections, name)(*p)
        peer = unpacking(getattr(optax_sets, f"projection_{name}"))
        compare(name, "10⁶", g, x, "optax", peer, p, rounds=5)
        peer = getattr(jaxopt_sets, f"projection_{name}")
        compare(name, "10⁶", g, x, "JAXopt", peer, p[0] if len(p) == 1 else p, rounds=5)

    positive = projections.non_negative()
    penalties = [
        ("l1", prox.l1(0.5), "lasso", 0.5),
        ("l1 + non_negative", prox.l1(0.5) + positive, "non_negative_lasso", 0.5),
        ("elastic_net", prox.elastic_net(0.5, 0.25), "elastic_net", (0.5, 0.5)),
        ("l2", prox.l2(0.5), "group_lasso", 0.5),
        ("squared_l2", prox.squared_l2(0.5), "ridge", 0.5),
        ("squared_l2 + non_negative", prox.squared_l2(0.5) + positive, "non_negative_ridge", 0.5),
    ]
    for name, g, theirs, p in penalties:
        compare(name, "10⁶", g, x, "JAXopt", getattr(jaxopt_prox, f"prox_{theirs}"), p, rounds=5)
    by_row = jax.vmap(jaxopt_prox.prox_group_lasso, (0, None))
    g = prox.group_lasso(5.0, axis=1)
    compare("group_lasso", "4,096 × 128", g, normal(4096, 128), "JAXopt", by_row, 5.0, rounds=5)


def loops():
    comparison_header()
    for n in (1000, MILLION):
        weights = jnp.asarray(rng.uniform(0.5, 1.5, n))
        for label, total in (("b = n/4", n / 4), ("b = 1", 1.0)):
            p = (jnp.zeros(n), jnp.ones(n), weights, total)
            g, peer = projections.box_hyperplane(*p), jaxopt_sets.projection_box_section
            compare("box_hyperplane", f"{n:,}, {label}", g, normal(n), "JAXopt", peer, p, rounds=3)

    A, b = normal(200, 1000), normal(200)
    g, peer = projections.affine_set(A, b), jaxopt_sets.projection_affine_set
    compare("affine_set", "200 × 1,000", g, normal(1000), "JAXopt", peer, (A, b))

    # JAXopt wants equations too, so it gets one, which is two opposite rows for us.
    peer = lambda x, p: jaxopt_sets.projection_polyhedron(x, p, check_feasible=False)
    for m, n in ((20, 10), (200, 50), (100, 200), (500, 300)):
        G, h, a = normal(m, n), jnp.asarray(rng.uniform(0, 1, m)), normal(1, n)
        g = projections.polyhedron(jnp.vstack([G, a, -a]), jnp.append(h, jnp.zeros(2)))
        compare("polyhedron", f"{m} × {n}", g, normal(n), "JAXopt", peer, (a, jnp.zeros(1), G, h))


def scaling():
    """From 10⁵ to 10⁶ entries. Memory is the compiled program's output and scratch space."""
    operators = {
        "simplex": lambda n: projections.simplex(),
        "l1_ball": lambda n: projections.l1_ball(),
        "l2_ball": lambda n: projections.l2_ball(),
        "hyperplane": lambda n: projections.hyperplane(normal(n), 1.0),
        "box_hyperplane": lambda n: projections.box_hyperplane(0.0, 1.0, 1.0, n / 4),
        "second_order_cone": lambda n: projections.second_order_cone(),
        "isotonic": lambda n: projections.isotonic(),
        "sparse": lambda n: projections.sparse(n // 100),
        "l1": lambda n: prox.l1(0.5),
        "linf": lambda n: prox.linf(0.5),
        "group_lasso": lambda n: prox.group_lasso(0.5, np.arange(n) // 10),
        "slope": lambda n: prox.slope(jnp.linspace(1.0, 0.0, n)),
        "total_variation": lambda n: prox.total_variation(0.5),
        "neg_entropy": lambda n: prox.neg_entropy(0.5),
        "scad": lambda n: prox.scad(0.5, 3.7),
    }

    def cost(g, x):
        start = time.perf_counter()
        program = jax.jit(lambda g, x: g(x)).lower(g, x).compile()
        compiling = time.perf_counter() - start
        memory = program.memory_analysis()
        size = memory.temp_size_in_bytes + memory.output_size_in_bytes
        return np.array([1e3 * median(program, g, x, runs=15, budget=0.5), size, 1e3 * compiling])

    header(
        "Operator", "ms at 10⁵", "ms at 10⁶", "Time ×", "Memory ×", "Compile ms at 10⁵", "at 10⁶"
    )
    for name, make in operators.items():
        small, large = (cost(make(n), normal(n)) for n in (MILLION // 10, MILLION))
        row(name, small[0], large[0], *(large / small)[:2], small[2], large[2])


if __name__ == "__main__":
    sections = {section.__name__: section for section in (simplex, peers, loops, scaling)}
    for name in sys.argv[1:] or sections:
        sections[name]()
