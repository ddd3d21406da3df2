"""A second call sees whatever has changed, and compiles only for a function of a new form."""

import dataclasses
import gc
import types
import weakref
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxprox import losses, minimize, models, optim, prox, solvers, train
from jaxprox._jax import program_cache, staging
from jaxprox._jax.program_cache import compiled
from jaxprox.base.function import as_function
from tests.flax_nnx import import_nnx

# Each source gives `read`, which returns 1 until `change` makes it 2.


def module_attribute():
    config = types.ModuleType("config")
    config.weight = 1.0
    return lambda: config.weight, lambda: setattr(config, "weight", 2.0)


def class_attribute():
    class Config:
        weight = 1

    return lambda: Config.weight, lambda: setattr(Config, "weight", 2)


@dataclasses.dataclass(slots=True)
class Slotted:
    weight: float = 1.0


def slot():
    config = Slotted()
    return lambda: config.weight, lambda: setattr(config, "weight", 2.0)


def nnx_parameter():
    nnx = import_nnx()
    ones = nnx.initializers.ones
    layer = nnx.Linear(1, 1, kernel_init=ones, param_dtype=float, rngs=nnx.Rngs(0))
    return lambda: layer(jnp.ones(1))[0], lambda: layer.kernel.set_value(
        jnp.full((1, 1), 2.0, float)
    )


def behind_vmap():
    weights = [1.0]
    scaled = jax.vmap(lambda v: weights[0] * v)
    return lambda: scaled(jnp.ones(1))[0], lambda: weights.insert(0, 2.0)


def behind_a_property():
    weights = [1.0]

    class Config:
        weight = property(lambda self: weights[0])

    config = Config()
    return lambda: config.weight, lambda: weights.insert(0, 2.0)


def transposed():
    A = np.array([[0.0, 1.0], [2.0, 0.0]])

    def change():
        nonlocal A
        A = A.T

    return lambda: jnp.dot(A, jnp.ones(2))[0], change


def in_place():
    weights = np.ones(2)
    return lambda: jnp.mean(weights), lambda: weights.fill(2)


SOURCES = [
    module_attribute,
    class_attribute,
    slot,
    nnx_parameter,
    behind_vmap,
    behind_a_property,
    transposed,
    in_place,
]

# Each use gives a call whose answer is `read()`.

ONE_STEP = {"tol": 0, "max_steps": 1}
ROWS = {"data": np.ones(3), "key": jax.random.key(0), "batch_size": 2}
to_one = lambda x: (x - 1) ** 2 / 2


def in_fun(read):
    fun = lambda x: (x - read()) ** 2
    return lambda: minimize(fun, 0.0).x


def in_a_loss(read):
    loss = lambda w, rows: jnp.mean((w - read() * rows) ** 2) / 2
    return lambda: train(loss, 0.0, optimizer=optax.sgd(1.0), epochs=1, **ROWS).x


def in_an_optimizer(read):
    optimizer = optax.sgd(lambda count: read() / 2)
    return lambda: train(lambda w, _: -w, 0.0, optimizer=optimizer, epochs=1, **ROWS).x


def in_a_prox(read):
    g = prox.custom(lambda x, step: jnp.maximum(x, read()))
    return lambda: minimize(jnp.square, 5.0, prox=g).x


def in_a_linear_map(read):
    loss = losses.least_squares(lambda x: x / read(), np.ones(1))
    return lambda: minimize(loss, np.zeros(1)).x[0]


def in_a_history(read):
    record = lambda x: x * read()
    return lambda: minimize(to_one, 1.0, history=record, **ONE_STEP).history.extra[0]


def in_a_schedule(read):
    solver = solvers.proximal_gradient(lambda k: read() / 4)
    return lambda: 4 * minimize(to_one, 0.0, solver=solver, **ONE_STEP).x


def in_a_kernel(read):
    kernel, X = lambda u, v: read() * jnp.dot(u, v), np.ones((1, 1))
    predict = lambda: models.kernel_ridge(X, np.ones(1), 1.0, kernel=kernel).predict(X)[0]
    return lambda: 1 / (1 / predict() - 1)


class Bare(NamedTuple):
    x: jax.Array


class Descent:
    def __init__(self, size):
        self.size = size

    def init(self, problem, x0):
        return Bare(x0)

    def step(self, problem, state):
        return Bare(state.x - self.size() * jax.grad(problem.fun)(state.x, *problem.args))


def in_a_solver(read):
    solver = Descent(read)
    return lambda: minimize(to_one, 0.0, solver=solver, **ONE_STEP).x


USES = [
    in_fun,
    in_a_loss,
    in_an_optimizer,
    in_a_prox,
    in_a_linear_map,
    in_a_history,
    in_a_schedule,
    in_a_kernel,
    in_a_solver,
]


@pytest.mark.slow
@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("use", USES)
def test_a_change_is_seen_and_compiles_nothing(use, source, compilations):
    read, change = source()
    call = use(read)
    assert_allclose(call(), 1, rtol=1e-6)
    change()
    compilations.clear()
    assert_allclose(call(), 2, rtol=1e-6)
    assert_allclose(use(source()[0])(), 1, rtol=1e-6)  # new lambdas and objects
    assert not compilations


@pytest.mark.parametrize("solver", [None, Descent(lambda: 0.5)])
def test_an_object_in_args_is_read_again(solver, compilations):
    fun, config = lambda x, config: (x - config.weight) ** 2, Slotted()
    solve = lambda config: minimize(fun, 0.0, args=(config,), solver=solver).x
    assert_allclose(solve(config), 1)
    config.weight = 2.0
    compilations.clear()
    assert_allclose([solve(config), solve(Slotted(3.0))], [2, 3])
    assert not compilations


def test_a_users_solver_can_pass_the_problem_to_jit():
    class Jitted(Descent):
        def step(self, problem, state):
            return Bare(state.x - 0.5 * jax.jit(lambda p, x: p.grad(x))(problem, state.x))

    fun = lambda x, name: (x - len(name)) ** 2
    assert_allclose(minimize(fun, 0.0, args=("four",), solver=Jitted(None)).x, 4)


searching = lambda r: optax.chain(optax.sgd(r), optax.scale_by_backtracking_linesearch(5))
proximal = lambda r: optim.proximal_adam(r, prox.l1(r))


@pytest.mark.parametrize("make", [optax.sgd, optax.adam, searching, proximal])
def test_a_new_learning_rate_compiles_nothing(make, compilations):
    loss = lambda w, rows: jnp.mean((w - rows) ** 4)
    fit = lambda rate: float(train(loss, 0.0, optimizer=make(rate), epochs=1, **ROWS).x)
    first = fit(0.01)
    compilations.clear()
    assert fit(0.02) != first and fit(0.01) == first
    assert not compilations


_apply = compiled(lambda f, x: f(x))
_slope = compiled(lambda f, x: jax.grad(lambda v: f(v))(x))
apply = lambda f, x=1.0: _apply(as_function(f, "f"), x)
slope = lambda f, x=1.0: _slope(as_function(f, "f"), x)


@pytest.mark.parametrize(
    "form",
    [
        lambda x, k: x**k,
        lambda x, k: x ** (k / 2),
        lambda x, k: jnp.arange(5.0)[k] * x,
        lambda x, k: jnp.where(x > 0, k, 0),
        lambda x, k: jax.lax.fori_loop(0, 2, lambda _, v: v * float(k), x),
        lambda x, k: jax.lax.cond(x > 0, lambda: x * k, lambda: x),
        lambda x, k: jax.jit(lambda v: jnp.sum(v * np.full(3, k / 2)))(x),
        lambda x, k: jax.checkpoint(lambda v: v * k)(x),
        lambda x, k: x * jax.random.normal(jax.random.key(k)),
        lambda x, k: (jnp.sin, jnp.cos)[k % 2](x),
        lambda x, k: x - 3 if k == 2 else 3 - x,
        lambda x, k: x * (1j * k),
    ],
)
def test_functions_that_differ_anywhere_get_their_own_answers(form):
    for k in (2, 3, 2):
        assert_allclose(apply(lambda x, k=k: form(x, k), 1.5), form(1.5, k))


def test_closed_over_keys(compilations):
    keys = [jax.random.key(0), jax.random.key(1)]
    expected = [jax.random.normal(key) for key in keys]
    draw = lambda key: apply(lambda x: x * jax.random.normal(key))
    nested = lambda key: apply(jax.jit(lambda x: x * jax.random.normal(key)))
    assert_allclose([nested(key) for key in keys], expected)
    assert_allclose(draw(keys[0]), expected[0])
    compilations.clear()
    assert_allclose(draw(keys[1]), expected[1])
    assert not compilations


def test_an_array_that_is_narrowed_to_float32_is_read_again():
    weights = np.ones(3)
    f = lambda x: jnp.sum(x * weights)
    with jax.enable_x64(False):
        assert apply(f) == 3
        weights += 1
        assert apply(f) == 6


def test_python_numbers_stay_weak():
    scale = compiled(lambda f, x: f() * x)
    assert scale(as_function(lambda: 0.5, "f"), np.float32(1)).dtype == np.float32


def test_only_plain_exponents_are_compiled_in(compilations):
    powers = lambda p: str(jax.make_jaxpr(lambda x: apply(lambda v: v**p, x))(np.float64(2)))
    assert "1.5" in powers(1.5)
    apply(lambda x: x**1.3, 2.0)
    compilations.clear()
    assert_allclose(apply(lambda x: x**1.7, 2.0), 2**1.7)
    assert not compilations


@pytest.mark.slow
def test_closed_over_tracers():
    solve = lambda c: minimize(lambda x: (x - c**2) ** 2, 0.0).x
    assert_allclose(jax.jit(solve)(2.0), 4)
    assert_allclose(jax.vmap(solve)(jnp.arange(3.0)), [0, 1, 4])
    assert_allclose([jax.grad(solve)(2.0), jax.grad(jax.jit(solve))(3.0)], [4, 6])
    with jax.checking_leaks():
        assert_allclose(jax.jit(lambda c: apply(lambda x: c * x))(2.0), 2)


def with_jvp(read, fn=lambda x: x):
    f = jax.custom_jvp(fn)
    f.defjvp(lambda x, t: (f(*x), read() * t[0]))
    return f


def with_jvps(read):
    f = jax.custom_jvp(jnp.floor)
    f.defjvps(lambda t, *_: read() * t)
    return f


def with_vjp(read):
    f = jax.custom_vjp(lambda x: x)
    f.defvjp(lambda x: (f(x), None), lambda _, t: (read() * t,))
    return f


def in_a_loop(read):
    f = with_vjp(read)
    return lambda x: jax.lax.fori_loop(0, 1, lambda _, v: f(v), x)


@pytest.mark.parametrize(
    "make", [with_jvp, lambda read: with_jvp(read, jax.nn.relu), with_jvps, with_vjp, in_a_loop]
)
def test_a_derivative_rule_is_read_again(make, compilations):
    read, change = slot()
    f = make(read)
    assert slope(f) == 1
    change()
    assert slope(f) == 2
    compilations.clear()
    assert_array_equal([slope(f), slope(make(lambda: 2.0))], 2)
    assert not compilations


def in_a_jit(read):
    return jax.jit(lambda x: x * read())


@pytest.mark.parametrize("make", [with_jvp, with_jvps, with_vjp, in_a_loop, in_a_jit])
def test_a_function_whose_array_has_changed_serves_no_other(make):
    run, ones = compiled(lambda f, x: f(x)), np.ones(2)
    slopes = lambda W: jax.grad(lambda x: run(as_function(make(lambda: W), "f"), x).sum())(ones)
    W = np.array([2.0, 4.0])
    jax.block_until_ready(run(as_function(make(lambda: W), "f"), ones))
    copy = W.copy()
    W *= 5
    assert_array_equal([slopes(copy), slopes(W)], [[2, 4], [10, 20]])


def test_a_solve_under_jit_uses_its_own_rule():
    def solve(W):
        f = jax.custom_vjp(lambda x: jnp.sum(W * x**2 / 2 - x))
        f.defvjp(lambda x: (f(x), x), lambda x, t: (t * (W * x - 1),))
        return minimize(f, np.zeros(2)).x

    W = np.array([2.0, 4.0])
    assert_allclose(solve(W), [0.5, 0.25], rtol=1e-6)
    copy = W.copy()
    W *= 5
    assert_allclose(jax.jit(lambda: solve(copy))(), [0.5, 0.25], rtol=1e-6)


def test_a_rule_inside_a_rule_is_read_again():
    read, change = slot()
    inner, f = with_jvp(read), jax.custom_jvp(lambda x: x * x / 2)
    f.defjvp(lambda x, t: (f(*x), inner(*x) * t[0]))
    assert jax.grad(lambda x: slope(f, x))(1.0) == 1
    change()
    assert jax.grad(lambda x: slope(f, x))(1.0) == 2


def test_a_rule_may_close_over_a_tracer():
    through = lambda c: slope(with_vjp(lambda: c))
    assert [jax.jit(through)(2.0), jax.jit(lambda c: through(c))(3.0)] == [2, 3]
    on_argument = compiled(lambda f, c: jax.grad(lambda x: f(x, c))(1.0))
    f = as_function(lambda x, c: with_vjp(lambda: c)(x), "f")
    assert [on_argument(f, 2.0), on_argument(f, 3.0)] == [2, 3]


def test_a_batching_rule_is_read_again(compilations):
    read, change = slot()
    f = jax.custom_batching.custom_vmap(lambda x: x)
    f.def_vmap(lambda size, batched, x: (read() * x, True))
    batch, ones = jax.vmap(lambda x: apply(f, x)), np.ones(2)
    assert_array_equal(batch(ones), 1)
    change()
    assert_array_equal(batch(ones), 2)
    compilations.clear()
    assert_array_equal(batch(ones), 2)
    assert not compilations


def test_the_common_rules_are_not_run(monkeypatch):
    monkeypatch.setattr("jaxprox._jax.fingerprint._transform", lambda *_: pytest.fail("it ran"))
    f = lambda x: jax.nn.relu(x) + jnp.logaddexp(x, 0) + prox.soft_threshold(x, 0.5)
    assert_allclose(apply(f), 1.5 + np.logaddexp(1, 0))


def test_new_callbacks_of_one_form_compile_nothing(compilations, capsys):
    seen = []

    def f(x, factor=2.0):
        jax.debug.print("x is {}", x)
        jax.debug.callback(lambda v, label: seen.append(label), x, label="called")
        return jax.pure_callback(lambda v: factor * v, jax.ShapeDtypeStruct((), x.dtype), x)

    apply(f)
    compilations.clear()
    assert float(apply(f, 3.0)) == 6 and not compilations
    assert apply(lambda x: f(x, 5.0)) == 5
    jax.effects_barrier()
    assert seen == ["called"] * 3 and "x is 3.0" in capsys.readouterr().out


def test_a_callback_writes_to_its_own_variables():
    def watch(x):
        seen, large = [], False

        def flag(v):
            nonlocal large
            large = bool(v > 1)

        apply(lambda v: jax.debug.callback(lambda u: seen.append(float(u)), v), x)
        apply(lambda v: jax.debug.callback(flag, v), x)
        jax.effects_barrier()
        return seen, large

    assert [watch(1.0), watch(2.0)] == [([1], False), ([2], True)]


def test_a_callback_whose_variable_has_changed_serves_no_other():
    def scaling(factor):
        def change(new):
            nonlocal factor
            factor = new

        return lambda x: jax.pure_callback(lambda v: factor * v, jax.typeof(x), x), change

    (first, change), (second, _) = scaling(2.0), scaling(2.0)
    assert apply(first) == apply(second) == 2
    change(3.0)
    assert_array_equal([apply(second), apply(first)], [2, 3])


@pytest.mark.slow
def test_a_solve_inside_fun_compiles_once(compilations):
    def solve(c):
        inner = lambda w: minimize(lambda x: (x - c * w) ** 2, 0.0).x
        solver = solvers.proximal_gradient(0.125)
        return minimize(lambda w: (inner(w) - 1) ** 2, 0.0, solver=solver, **ONE_STEP).x

    assert_allclose(solve(1.0), 0.25)
    compilations.clear()
    assert_allclose(solve(2.0), 0.5)
    assert not compilations


def test_an_error_is_not_remembered():
    table = {"c": 2.0}
    fun = lambda x: (x - table["c"]) ** 2
    assert_allclose(minimize(fun, 0.0).x, 2)
    del table["c"]
    with pytest.raises(KeyError, match="failed on `x0`"):
        minimize(fun, 0.0)
    table["c"] = 3.0
    assert_allclose(minimize(fun, 0.0).x, 3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "run",
    [
        lambda data: minimize(lambda x: jnp.sum((x - data) ** 2), 0.0),
        lambda data: train(
            lambda w, _: jnp.sum(w * data), 0.0, optimizer=optax.sgd(0.1), epochs=1, **ROWS
        ),
        lambda data: models.kernel_ridge(
            np.eye(7), np.ones(7), 1.0, kernel=lambda u, v: jnp.dot(u * data, v)
        ),
    ],
)
@pytest.mark.parametrize("ones", [np.ones, jnp.ones])
def test_no_closed_over_data_is_kept(run, ones):
    data = ones(7)
    alive = weakref.ref(data)
    run(data)
    del data
    gc.collect()
    assert alive() is None


def test_only_the_latest_programs_are_kept(monkeypatch, compilations):
    monkeypatch.setattr(program_cache, "_PROGRAMS", 2)
    run = compiled(lambda f, x: f(x))

    def compiles(n):
        compilations.clear()
        assert float(run(as_function(lambda x: x**n, "f"), 2.0)) == 2**n
        return bool(compilations)

    assert [compiles(n) for n in (2, 3, 2, 4, 2, 3)] == [True, True, False, True, False, True]


@pytest.mark.slow
@pytest.mark.parametrize("broken", [(staging, "fingerprint"), (staging.jaxprs, "Var")])
def test_a_jaxpr_that_cannot_be_read_is_solved_all_the_same(broken, monkeypatch):
    monkeypatch.setattr(*broken, None)
    read, change = slot()
    solve = in_fun(read)
    assert_allclose(solve(), 1)
    change()
    assert_allclose(solve(), 2)


def test_without_jit_a_function_sees_numbers():
    with jax.disable_jit():
        assert apply(lambda x: x if x > 0 else -x, -2.0) == 2
