"""What a first call costs, as counts: of operations, of copies of `fun`, and of compilations."""

import os
import re
import signal
import subprocess
import sys
import textwrap
import time

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxprox import losses, minimize, mlp, models, prox, solvers
from jaxprox._jax import compiler, eager, pieces
from tests.problems import regression, squares

A, B = regression(80, 12)
WIDE, TARGET = regression(150, 900)


def lasso(weight, **options):
    return minimize(squares, np.zeros(12), args=(A, B), prox=prox.l1(weight), **options)


def curve(y):
    return minimize(lambda p: jnp.sum((p[0] * jnp.exp(-p[1] * A[:, 0]) - y) ** 2), np.ones(2))


# Compile time follows the size of the lowered program. Each budget is within 3% of that size.
BUDGETS = {
    "minimize": (lambda w: lasso(w).x, 2650),
    "curve": (lambda w: curve(w * B).x, 2600),
    "fista": (lambda w: lasso(w, solver=solvers.fista()).x, 2650),
    "residual": (lambda w: lasso(w, solver=solvers.fista(), stop="residual").x, 1420),
    "grad": (jax.grad(lambda w: lasso(w).x.sum()), 3150),
    "lasso": (lambda w: models.lasso(WIDE, TARGET, w).coef, 3900),
    "logistic": (lambda w: models.logistic(WIDE, TARGET > 0, w).coef, 4100),
}


@pytest.mark.parametrize("name", BUDGETS)
def test_the_size_of_the_lowered_program(name):
    fn, budget = BUDGETS[name]
    assert jax.jit(fn).lower(1.0).as_text().count("stablehlo.") <= budget


@pytest.mark.parametrize(
    ("width", "solver"), [(2, None), (20, None), (2, solvers.fista()), (20, solvers.fista())]
)
def test_a_network_is_compiled_at_most_three_times(width, solver):
    def fun(params):
        return jnp.mean(jax.lax.erf(mlp.apply(params, A[:, :1], jnp.tanh)) ** 2)

    start = mlp.init(jax.random.key(0), [1, width, width, width, 1])
    program = jax.jit(lambda x: minimize(fun, x, solver=solver).x).lower(start).as_text()
    assert 1 <= len(re.findall(r"chlo\.erf\b", program)) <= 3


def run_python(code, **environment):
    command = [sys.executable, "-c", textwrap.dedent(code)]
    return subprocess.Popen(
        command, stdout=subprocess.PIPE, text=True, env=os.environ | environment
    )


@pytest.mark.slow
def test_a_second_process_finds_everything_in_the_persistent_cache(tmp_path):
    code = """
        import collections, os, jax, jax.numpy as jnp, jaxprox
        jax.config.update("jax_compilation_cache_dir", os.environ["FOLDER"])
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        events = collections.Counter()
        jax.monitoring.register_event_listener(lambda name, **_: events.update([name]))
        assert jaxprox.minimize(lambda x: jnp.cosh(x - 1), 0.0).converged
        print(*(events[f"/jax/compilation_cache/cache_{kind}"] for kind in ("hits", "misses")))
    """
    first, second = (run_python(code, FOLDER=str(tmp_path)).communicate()[0].split() for _ in "12")
    assert int(first[1]) > 0 and int(second[0]) > 0 and second[1] == "0"


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="it has no SIGINT for a child")
def test_ctrl_c_stops_an_endless_solve_and_frees_the_device():
    code = """
        import signal, jax.numpy as jnp, jaxprox
        signal.signal(signal.SIGINT, signal.default_int_handler)
        solver = jaxprox.solvers.gradient_descent(1e-12)
        solve = lambda n: jaxprox.minimize(jnp.cosh, 1.0, solver=solver, tol=0, max_steps=n)
        solve(1)
        try:
            print("started", flush=True)
            solve(2**31)
        except KeyboardInterrupt:
            print(solve(5).num_steps)
    """
    with run_python(code) as child:
        try:
            assert child.stdout.readline() == "started\n"
            time.sleep(0.5)
            child.send_signal(signal.SIGINT)
            assert child.communicate(timeout=30)[0] == "5\n"
        finally:
            child.kill()


def test_the_length_of_the_slices_changes_nothing(monkeypatch):
    solve = lambda: lasso(5.0, solver=solvers.fista(), history=True, max_steps=300)
    long = [solve() for _ in range(2)][-1]
    monkeypatch.setattr(eager, "_SLICE", 0.0)
    short = [solve() for _ in range(2)][-1]
    assert long.converged and long.num_steps > 20
    chex.assert_trees_all_equal(long, short)


def test_a_derivative_taken_outside_jit_runs_inside_it():
    x, pull = jax.vjp(lambda w: lasso(w).x, 5.0)
    used = np.asarray(x) != 0
    expected = -np.linalg.solve(A[:, used].T @ A[:, used], np.sign(x[used])).sum()
    assert_allclose(jax.jit(pull)(np.ones(12))[0], expected, rtol=1e-7)


def test_a_program_is_cut_at_its_loop_and_runs_whole_if_it_cannot_be(monkeypatch):
    seen = []

    def count(limit):
        seen.append(eager.outermost())
        advance = lambda k, allowance: jnp.minimum(k + allowance, limit)
        return 2 * eager.in_slices(advance, 0 * limit, lambda k: k < limit)

    limit = np.int32(100)
    assert pieces.cut(jax.make_jaxpr(count)(limit), eager._MARK, False) is not None
    assert eager.eager_jit(count)(limit) == 200
    assert jax.jit(lambda: eager.eager_jit(count)(limit))() == 200
    assert [call is not None for call in seen] == [False, True, False][: len(seen)] and seen[1]
    monkeypatch.setattr(pieces, "_is_marked", lambda eqn, mark: eqn.gone)
    assert eager.eager_jit(count)(limit) == 200


def test_a_bare_derivative_counts_as_outside_jit():
    seen = []
    double = eager.eager_jit(lambda x: seen.append(eager.outermost()) or 2 * x)
    assert jax.grad(double)(1.0) == jax.jacfwd(double)(np.float32(1)) == 2
    assert [call.differentiated for call in seen] == [True, True]


def test_a_change_of_jaxs_settings_is_seen():
    dtype = eager.eager_jit(lambda x: jnp.ones(()) + 0 * x)
    assert dtype(np.float32(1)).dtype == np.float64
    with jax.enable_x64(False):
        assert dtype(np.float32(1)).dtype == np.float32


def test_xla_takes_the_options_for_small_programs_alone():
    assert compiler._accepted(0) is not None and compiler._accepted(1) is not None
    outer = lambda size: jax.make_jaxpr(jax.jit(lambda v: jnp.outer(v, v).sum()))(np.ones(size))
    assert [max(compiler._sizes(outer(size).jaxpr)) for size in (100, 1000)] == [10**4, 10**6]


def test_a_pause_between_slices_runs_no_part_of_the_check(monkeypatch):
    programs = []

    def keep(pieces, values, _):
        made, state = pieces.before.eval_shape(values)
        carried = pieces.advance.eval_shape(values, made, np.int32(1), state)
        programs.append(pieces.review.lower(values, made, carried).compile().as_text())

    monkeypatch.setattr(eager, "_compile_together", keep)
    A = np.random.default_rng(0).normal(size=(61, 43))
    loss = losses.logistic(A, A[:, 0] > 0)
    assert minimize(loss, np.zeros(43), prox=prox.squared_l2(1.0), solver=solvers.fista()).converged
    (program,) = programs
    always = program[program.index("\nENTRY") :]
    assert " conditional(" in always and " dot(" not in always and " while(" not in always
