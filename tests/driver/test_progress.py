import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxprox.base import loop
from jaxprox.driver import progress
from jaxprox.driver.progress import as_monitor


@pytest.fixture
def bars(monkeypatch):
    """Every bar that is opened."""
    opened = []

    class Bar(progress.tqdm):
        def __init__(self, **options):
            super().__init__(**options)
            self.updates = 0
            opened.append(self)

        def update(self, n):
            self.updates += 1
            super().update(n)

    monkeypatch.setattr(progress, "tqdm", Bar)
    yield opened
    assert all(bar.disable for bar in opened), "a bar was left open"
    assert not progress._runs


def metrics(x):
    return x, 2 * x, 0.5


def watched(watch, step, x, unfinished, max_steps, metrics):
    def advance(carry):
        x, count, shown = step(carry[0]), carry[1] + 1, carry[2]
        return x, count, watch.update(shown, count, lambda: metrics(x), unfinished(carry[0]))

    start = x, jnp.int32(0), watch.start(max_steps)
    (x, count, shown), _ = loop.iterate(advance, start, lambda c: unfinished(c[0]), max_steps)
    watch.finish(shown, count, lambda: metrics(x))
    return x, count


@jax.jit
def halve(watch, x):
    return watched(watch, lambda x: x / 2, x, lambda x: x > 1, 100, metrics)


@jax.jit
def halve_unrolled(watch, x):
    def step(carry):
        x, count, shown = carry
        return x / 2, count + 1, watch.update(shown, count + 1, lambda: metrics(x / 2), x > 1)

    x, count, shown = loop.unroll(step, (x, 0, watch.start(9)), lambda c: c[0] > 1, 9)
    watch.finish(shown, count, lambda: metrics(x))
    return x, count


both_loops = pytest.mark.parametrize("run", [halve, halve_unrolled])


@both_loops
def test_callback_gets_every_step_in_order(run, bars):
    seen = []
    assert run(as_monitor(False, seen.append), 8.0) == (1.0, 3)
    assert seen == [
        {"step": k, "value": v, "residual": 2 * v, "step_size": 0.5}
        for k, v in [(1, 4.0), (2, 2.0), (3, 1.0)]
    ]
    assert (seen[0].step, seen[0].value) == (1, 4.0)
    assert not hasattr(seen[0], "x")
    assert not bars


@both_loops
def test_a_batch_has_one_bar_and_no_reports_from_ended_problems(run, bars):
    seen = []
    batch = jax.vmap(jax.vmap(lambda x: run(as_monitor(True, seen.append), x)))
    _, counts = batch(jnp.array([[0.5, 3.0], [8.0, np.nan]]))
    np.testing.assert_array_equal(counts, [[0, 2], [3, 0]])
    assert [(r.step, r.value) for r in seen] == [(1, 1.5), (1, 4), (2, 0.75), (2, 2), (3, 1)]
    assert [(bar.n, bar.postfix) for bar in bars] == [(3, "value=1, residual=2")]


def test_each_call_of_a_cached_program_has_a_fresh_bar(bars, compilations, capsys):
    halve(as_monitor(True, print), 8.0)
    compilations.clear()
    for x in (32.0, 0.5):
        halve(as_monitor(True, lambda report: None), x)
    assert not compilations
    assert [bar.n for bar in bars] == [3, 5, 0]
    assert "5/5" in capsys.readouterr().err


def test_a_callback_inside_jit_outlives_later_ones():
    seen = []
    run = jax.jit(lambda x: halve(as_monitor(False, seen.append), x))
    run(2.0)
    for _ in range(2 * progress._RECENT):
        as_monitor(False, print)
    run(4.0)
    assert [r.step for r in seen] == [1, 1, 2]
    assert len(progress._recent_callbacks) == progress._RECENT


def test_a_gradient_does_not_replay_the_steps(bars):
    seen = []
    slope = jax.grad(lambda x: halve_unrolled(as_monitor(True, seen.append), x)[0])(8.0)
    assert slope == 1 / 8
    assert [r.step for r in seen] == [1, 2, 3]
    assert len(bars) == 1


def test_fast_steps_are_reported_rarely(bars):
    watch = as_monitor(True)
    x, count = watched(watch, lambda x: x + 1, 0.0, lambda x: True, 100_000, metrics)
    assert x == count == bars[0].n == 100_000
    assert bars[0].updates < 1000


def test_a_failing_callback_closes_the_bar(bars):
    with pytest.raises(Exception, match="division by zero"):
        jax.block_until_ready(halve(as_monitor(True, lambda report: 1 / 0), 8.0))
    assert len(bars) == 1


@both_loops
def test_nothing_is_lowered_when_off(run):
    assert "callback" not in run.lower(as_monitor(False), 8.0).as_text()
    assert "callback" in run.lower(as_monitor(True), 8.0).as_text()


def test_bad_options_are_named():
    with pytest.raises(TypeError, match="`callback` must be a function"):
        as_monitor(False, 3)
    with pytest.raises(TypeError, match="`progress` must be True or False"):
        as_monitor(print)
