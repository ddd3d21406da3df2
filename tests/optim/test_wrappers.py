"""The optimizers inside optax's wrappers, other libraries' models and checkpoints."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from jaxprox import mlp, optim, projections, prox, train
from tests.flax_nnx import import_nnx
from tests.optim.runs import PROXIMAL, descend, one_step

TARGET, SOLUTION = np.array([3.0, 0.3]), [2.5, 0]


def test_projection_ends_any_chain():
    last = optim.proximal(projections.non_negative())
    optimizer = optax.chain(optax.clip_by_global_norm(1.0), optax.adamw(1.0), last)
    x = jnp.array([0.5, 0.5])
    np.testing.assert_allclose(one_step(optimizer, x, jnp.array([1.0, -1.0])), [0, 1.5], 1e-4)


def test_proximal_counts_a_schedule_as_sgd_does():
    rate = lambda count: 0.1 + 0.3 * count
    optimizer = optax.chain(optax.sgd(rate), optim.proximal(prox.l1(0.5), learning_rate=rate))
    x, _ = descend(optimizer, jnp.zeros(2), TARGET, 2)
    np.testing.assert_allclose(x, [2.5 * (1 - 0.9 * 0.6), 0])


@pytest.mark.parametrize("make", PROXIMAL)
@pytest.mark.parametrize("static", [(), "operator"])
def test_inject_hyperparams(make, static):
    optimizer = optax.inject_hyperparams(make, static)(learning_rate=1.0, operator=prox.l1(0.5))
    state = optimizer.init(jnp.ones(2))
    state.hyperparams["learning_rate"] = jnp.asarray(0.1)
    x, _ = descend(optimizer, jnp.ones(2), TARGET, 3, state=state)
    np.testing.assert_allclose(x, descend(make(0.1, prox.l1(0.5)), jnp.ones(2), TARGET, 3)[0])


def test_inject_a_schedule_for_the_penalty():
    make = optax.inject_hyperparams(lambda weight: optim.proximal_sgd(1.0, prox.l1(weight)))
    x, _ = descend(make(optax.linear_schedule(0.0, 0.5, 2)), jnp.ones(2), TARGET, 3)
    np.testing.assert_allclose(x, SOLUTION)


def test_inject_into_a_partial():
    make = optax.inject_hyperparams(functools.partial(optim.proximal, operator=prox.l1(1.0)))
    assert one_step(make(learning_rate=0.5), jnp.array(2.0), jnp.array(0.0)) == 1.5


@pytest.mark.parametrize(
    "g",
    [
        lambda: prox.l1(0.5),
        lambda: prox.l1({"a": {"w": 0.5, "b": 9.0}, "c": {"w": 9.0}}) + projections.box(-9, 9),
        lambda: prox.tree({"a": {"w": prox.l1(0.5), "b": prox.l2()}, "c": {"w": prox.l2()}}),
        lambda: prox.tree({"a": prox.group_lasso(0.5, {"w": [0, 1], "b": [0, 1]}), "c": None}),
    ],
)
def test_partition_hides_leaves_and_subtrees(g):
    target = {"a": {"w": TARGET, "b": TARGET}, "c": {"w": TARGET}}
    labels = {"a": {"w": "sparse", "b": "free"}, "c": "free"}
    parts = {"sparse": optim.proximal_adam(0.1, g()), "free": optax.sgd(0.5)}
    parts["unused"] = optim.proximal_adam(0.1, projections.l2_ball())
    x, _ = descend(optax.partition(parts, labels), optax.tree.ones_like(target), target, 600)
    np.testing.assert_allclose(jax.tree.leaves(x), [TARGET, SOLUTION, TARGET])


def test_masked_constraint_sees_only_its_leaves():
    last = optax.masked(optim.proximal(projections.l2_ball()), [True, False])
    x = [jnp.array([3.0, 4.0])] * 2
    np.testing.assert_allclose(one_step(last, x, optax.tree.zeros_like(x)), [[0.6, 0.8], [3, 4]])


def test_multi_steps_takes_the_prox_once_for_each_whole_step():
    inner = optim.proximal_adam(0.3, prox.l1(0.5))
    x, _ = descend(
        optax.MultiSteps(inner, 3, accumulator_dtype=float), jnp.ones(2), TARGET, 3 * 9 + 2
    )
    np.testing.assert_allclose(x, descend(inner, jnp.ones(2), TARGET, 9)[0])
    assert x[1] == 0


@pytest.mark.parametrize("make", PROXIMAL)
def test_apply_if_finite_in_bfloat16(make):
    optimizer = optax.apply_if_finite(make(0.5, prox.l1(9.0)), 3)
    x = jnp.array([0.3, -0.7], jnp.bfloat16)
    step = jax.jit(lambda grads: one_step(optimizer, x, grads))
    chex.assert_trees_all_equal(step(x * jnp.nan), x, strict=True)
    chex.assert_trees_all_equal(step(x), jnp.zeros_like(x), strict=True)


def test_state_suits_tree_map_params():
    optimizer = optim.proximal_adam(0.1, prox.tree({"w": prox.l1()}))
    state = optax.tree_map_params(optimizer, lambda v: v + 1, optimizer.init({"w": jnp.ones(1)}))
    assert (state.count, state.mu["w"], state.nu["w"]) == (0, 1, 1)


def by_rank(params):
    return prox.tree(jax.tree.map(lambda p: prox.l1(0.25) if p.ndim == 2 else None, params))


# Orthogonal, centred columns: the weights are shrunk by 0.25 / 0.5, and the bias is the mean.
X = np.array([[1.0, 0], [-1, 0], [0, 1], [0, -1]])
Y = (X @ TARGET + 0.1)[:, None]


def test_flax_nnx():
    nnx = import_nnx()
    model = nnx.Linear(2, 1, rngs=nnx.Rngs(0))
    g = by_rank(nnx.as_pure(nnx.state(model, nnx.Param)))
    optimizer = nnx.Optimizer(model, optim.proximal_adam(0.1, g), wrt=nnx.Param)

    @nnx.jit
    def step(model, optimizer):
        optimizer.update(model, nnx.grad(lambda m: jnp.mean((m(X) - Y) ** 2) / 2)(model))

    for _ in range(300):
        step(model, optimizer)
    np.testing.assert_allclose(model.kernel[...].ravel(), SOLUTION, rtol=1e-4)
    np.testing.assert_allclose(model.bias[...], 0.1, rtol=1e-4)


def test_equinox():
    eqx = pytest.importorskip("equinox")
    model = eqx.nn.MLP(2, 1, 0, depth=0, key=jax.random.key(0))  # it has functions as leaves
    params = eqx.filter(model, eqx.is_array)
    optimizer = optim.proximal_adam(0.1, by_rank(params))

    @eqx.filter_jit
    def step(model, state):
        grads = eqx.filter_grad(lambda m: jnp.mean((jax.vmap(m)(X) - Y) ** 2) / 2)(model)
        updates, state = optimizer.update(grads, state, model)
        return eqx.apply_updates(model, updates), state

    state = optimizer.init(params)
    for _ in range(300):
        model, state = step(model, state)
    np.testing.assert_allclose(model.layers[0].weight.ravel(), SOLUTION, rtol=1e-4)
    np.testing.assert_allclose(model.layers[0].bias, 0.1, rtol=1e-4)


def stored():
    """One optimizer for each layout of state."""
    g = prox.l1(0.5)
    return {
        "proximal": optim.proximal(g, learning_rate=0.1),
        "sgd": optim.proximal_sgd(0.1, g),
        "momentum": optim.proximal_sgd(0.1, g, momentum=0.5),
        "adam": optim.proximal_adam(0.1, g),
        "adagrad": optim.proximal_adagrad(0.1, g),
        "rmsprop": optim.proximal_rmsprop(0.1, g, decay=0.75, eps=0.0),
        "full": optim.proximal_rmsprop(0.1, g, decay=0.5, eps=0.0, centered=True, momentum=0.5),
    }


def test_the_stored_format_never_changes():
    """Users' checkpoints hold these names, dtypes and meanings. Add to them; change none."""
    x, grad = jnp.float32(1), jnp.float32(2)
    states = {name: o.update(grad, o.init(x), x)[1] for name, o in stored().items()}
    expected = {
        "proximal": {"count": 1},
        "sgd": {"count": 1},
        "momentum": {"count": 1, "trace": 2, "gain": 1},
        "adam": {"count": 1, "mu": 0.2, "nu": 0.004},
        "adagrad": {"count": 1, "sum_of_squares": 4.1},
        "rmsprop": {"count": 1, "mu": None, "nu": 1, "trace": None, "steps": None, "gain": None},
        "full": {"count": 1, "mu": 1, "nu": 2, "trace": -0.2, "steps": 0.1, "gain": 0.1},
    }
    for name, state in states.items():
        assert state._fields == tuple(expected[name])
        for field, value in expected[name].items():
            got = getattr(state, field)
            assert got is value or float(got) == pytest.approx(value, rel=1e-6)
            assert got is None or got.dtype == (jnp.int32 if field == "count" else jnp.float32)
    layers = jax.eval_shape(lambda: mlp.init(jax.random.key(0), [2, 3, 1]))
    assert jax.tree.map(jnp.shape, layers) == [{"w": (2, 3), "b": (3,)}, {"w": (3, 1), "b": (1,)}]


def test_orbax_round_trip(tmp_path):
    ocp = pytest.importorskip("orbax.checkpoint")
    x = [{"w": jnp.ones((2, 1)), "b": jnp.ones(1)}]
    fresh = {name: o.init(x) for name, o in stored().items()}
    states = {name: o.update(x, fresh[name], x)[1] for name, o in stored().items()}
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "run", (x, states))
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "run", (x, fresh))
    chex.assert_trees_all_equal(restored, (x, states), strict=True)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: optim.proximal_adam(0.1, prox.l1()).update(1.0, None), "needs `params`"),
        (lambda: optim.proximal(prox.l1()), "`learning_rate` is needed"),
        (lambda: optim.proximal_adam(prox.l1(), 0.1), "the order is"),
        (lambda: optim.proximal_sgd(0.1, prox.l1), "Call it first"),
        (lambda: optim.proximal_sgd(-0.1, prox.l1()), "`learning_rate` must be non-negative"),
        (lambda: optim.proximal_sgd(0.1, prox.l1(), momentum=1), "`momentum` must be below 1"),
        (lambda: optim.proximal_adam(0.1, prox.l1(), eps=-1), "`eps` must be non-negative"),
        (
            lambda: one_step(optim.proximal_adam(0.1, prox.tree({"w": None})), [1.0], [1.0]),
            "does not match the structure",
        ),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_a_negative_traced_rate_gives_nan_but_rounding_does_not():
    step = jax.jit(lambda rate: one_step(optim.proximal_sgd(rate, prox.l1()), 2.0, 1.0))
    assert np.isnan(step(-0.1))
    assert step(-1e-10) == 2


def test_reduce_on_plateau_after_the_optimizer_keeps_the_minimiser():
    plateau = optax.contrib.reduce_on_plateau(factor=0.5, patience=20, min_scale=0.1)
    optimizer = optax.chain(optim.proximal_adam(0.05, prox.l1(0.5)), plateau)
    loss = lambda x, target: jnp.sum((x - target) ** 2) / 2
    options = {"key": jax.random.key(0), "optimizer": optimizer, "epochs": 2000}
    result = train(loss, np.zeros(2), np.array([[3.0, 0.3]]), **options)
    assert result.state.optimizer[1].scale < 1
    np.testing.assert_allclose(result.x, [2.5, 0], atol=1e-6)


@pytest.mark.parametrize(
    "make",
    [
        lambda g: optim.proximal_sgd(0.01, g, momentum=0.99),
        lambda g: optim.proximal_adam(0.05, g, b1=0.99),
        lambda g: optim.proximal_rmsprop(0.002, g, momentum=0.99),
    ],
)
def test_long_sums_in_bfloat16(make):
    x, target = jnp.zeros(3, jnp.bfloat16), jnp.array([1.0, 0.3, 0.55])
    found = descend(make(prox.l1(0.5)), x, target, 3000)[0]
    # The gradient, of size 0.5, is itself rounded.
    eps = float(jnp.finfo(x.dtype).eps)
    np.testing.assert_allclose(np.asarray(found, float), [0.5, 0, 0.05], atol=eps)


def test_weight_decay_is_that_of_adamw():
    x, target, rate = jnp.array([1.0, -2.0]), jnp.array([3.0, 0.3]), optax.linear_schedule(1, 0, 30)
    ours = optim.proximal_adam(rate, prox.zero(), weight_decay=0.2)
    found, state = descend(ours, x, target, 20)
    expected = descend(optax.adamw(rate, weight_decay=0.2), x, target, 20)[0]
    np.testing.assert_allclose(found, expected, rtol=1e-6)
    assert state._fields == ("count", "mu", "nu")


def test_weight_decay_comes_before_the_prox():
    # The first step is 0.1 / |gradient|, so x − 0.1·2·x − 0.1 is shrunk by 0.025 and by 0.1.
    optimizer = optim.proximal_adam(0.1, prox.l1(0.5), eps=0, weight_decay=2.0)
    found = one_step(optimizer, jnp.array([1.0, 0.2]), jnp.array([2.0, 0.5]))
    np.testing.assert_allclose(found, [0.675, 0])
    with pytest.raises(ValueError, match="`weight_decay` must be non-negative"):
        optim.proximal_adam(0.1, prox.l1(), weight_decay=-1)


def test_weight_decay_enters_an_injected_state_only_if_given():
    inject, x = optax.inject_hyperparams(optim.proximal_adam), jnp.ones(1)
    names = set(inject(0.1, prox.l1()).init(x).hyperparams)
    assert names == {"learning_rate", "b1", "b2", "eps", "eps_root"}
    decaying = inject(0.1, prox.zero(), weight_decay=optax.constant_schedule(2.0))
    np.testing.assert_allclose(one_step(decaying, x, 0 * x), 0.8)


def test_a_missing_rate_points_to_the_proximal_optimizers():
    with pytest.raises(ValueError, match="plain optax.sgd.*proximal_adam.*weight_decay"):
        optim.proximal(prox.l1())


@pytest.mark.parametrize(
    "make",
    [
        *PROXIMAL,
        lambda rate, g: optim.proximal_sgd(rate, g, momentum=0.9),
        lambda rate, g: optim.proximal_rmsprop(rate, g, centered=True, momentum=0.9),
    ],
)
def test_a_gradient_of_none_freezes_its_parameter(make):
    optimizer, x = make(0.1, prox.l1(0.5)), jnp.array([1.0, -2.0])
    params = {"free": x, "frozen": {"w": x}}
    old = optimizer.init(params)
    updates, new = optimizer.update({"free": x, "frozen": None}, old, params)
    assert updates["frozen"] is None
    np.testing.assert_allclose(x + updates["free"], one_step(optimizer, x, x))
    chex.assert_trees_all_equal_structs(new, old)
    frozen = lambda state: [field["frozen"] for field in state if isinstance(field, dict)]
    chex.assert_trees_all_equal(frozen(new), frozen(old))
