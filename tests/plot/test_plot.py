import subprocess
import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

from jaxprox import minimize, plot, projections, prox, solvers
from jaxprox.models._cross_validate import CrossValidation
from jaxprox.models._path import Path


@pytest.fixture(autouse=True)
def _draw_and_close():
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


def bowl(x):
    return jnp.sum((x - 2) ** 2) / 2


@pytest.fixture(scope="module")
def halving():
    """From `(0, 0)`, each step halves the distance to `(2, 2)`."""
    solver = solvers.gradient_descent(0.5)
    return minimize(bowl, np.zeros(2), solver=solver, tol=1e-3, history=lambda x: x)


def lines(ax):
    return {line.get_label(): line for line in ax.lines}


def test_convergence_draws_errors_and_their_bounds(halving):
    given, k = plt.subplots()[1], np.arange(halving.num_steps + 1)
    limits = {"descent": lambda k: 8 / (k + 1), "other": lambda k: 1e-9**k}
    ax = plot.convergence({"descent": halving}, -1.0, bounds=limits, ax=given)
    drawn = lines(ax)
    assert ax is given and ax.get_yscale() == "log"
    np.testing.assert_allclose(drawn["descent"].get_ydata(), 1 + 4 * 0.25**k)
    np.testing.assert_allclose(drawn["descent bound"].get_ydata(), 8 / (k + 1))
    assert drawn["descent bound"].get_color() == drawn["descent"].get_color()
    assert drawn["other"].get_color() != drawn["descent"].get_color()
    assert ax.get_ylim()[0] > 0.1


def test_convergence_of_a_batch_without_an_optimum(halving):
    ax = plot.convergence(jax.tree.map(lambda v: np.stack([v, v]), halving))
    first, second = ax.lines
    assert first.get_color() == second.get_color() and ax.get_legend() is None
    np.testing.assert_array_equal(
        second.get_ydata(), halving.history.residual[: halving.num_steps + 1]
    )


def test_path_names_the_largest_and_marks_failures():
    alphas, status = np.array([1.0, 0.01, 0.1]), np.array([0, 1, 0])
    fits = Path(alphas, np.outer(1 / alphas, np.arange(12)), None, None, status, None)
    ax = plot.path(fits, names=list("abcdefghijkl"))
    drawn = lines(ax)
    assert ax.get_xscale() == "log" and ax.xaxis_inverted()
    assert ax.get_legend_handles_labels()[1] == [*"lkjihgfedc", "not converged"]
    np.testing.assert_array_equal(drawn["l"].get_xdata(), [0.01, 0.1, 1])
    np.testing.assert_array_equal(drawn["l"].get_ydata(), [1100, 110, 11])
    np.testing.assert_array_equal(drawn["not converged"].get_xdata(), [0.01])
    assert plot.path(fits.replace(alphas=np.array([1, 0, 0.1]))).get_xscale() == "symlog"
    with pytest.raises(ValueError, match="`names` must name 12 features"):
        plot.path(fits, names=["a"])


def test_cross_validation_shows_the_spread_and_the_best():
    alphas, folds = np.array([10.0, 1.0, 0.1]), np.array([[5.0, 9.0], [1.0, 2.0], [3.0, 3.0]])
    ax = plot.cross_validation(
        CrossValidation(alphas, folds.mean(axis=1), 1.0, None, folds, None, np.zeros(3))
    )
    mean, best = ax.lines
    np.testing.assert_array_equal(mean.get_xydata(), [[0.1, 3], [1, 1.5], [10, 7]])
    assert best.get_xdata()[0] == 1
    np.testing.assert_allclose(ax.collections[0].get_paths()[0].vertices[:, 1].max(), 7 + 2)


def test_iterates_follow_the_history_over_true_contours(halving):
    ax = plot.iterates(bowl, {"descent": halving})
    (contours,) = ax.collections
    along = 2 - 2 * 0.5 ** np.arange(halving.num_steps + 1)
    np.testing.assert_allclose(lines(ax)["descent"].get_xydata(), np.c_[along, along])
    radii = np.linalg.norm(contours.get_paths()[3].vertices - 2, axis=1)
    np.testing.assert_allclose(radii**2 / 2, contours.levels[3], rtol=1e-3)


@pytest.mark.parametrize(
    ("g", "inside", "outside"),
    [
        (projections.l1_ball(), (0.4, -0.4), (0.6, 0.6)),
        (projections.hyperplane([1.0, 3.0], 1.0), (0.4, 0.2), (0.4, 0.3)),
        (prox.custom(lambda x, t: x, lambda x: jnp.where(x[0] > 0, 0, jnp.inf)), (1, 0), (-1, 0)),
    ],
)
def test_iterates_shade_the_feasible_set(g, inside, outside):
    ax = plot.iterates(bowl, [[0, 0], [1, 0]], prox=g, limits=((-2, 2), (-2, 3)))
    (region,) = ax.collections[1].get_paths()
    assert region.contains_point(inside) and not region.contains_point(outside)
    assert ax.get_ylim() == (-2, 3)


def test_prox_graph_breaks_at_jumps_only():
    drawn = lines(plot.prox({"soft": prox.l1(2.0), "hard": prox.l0(1.0)}, 0.5))
    x, z = drawn["soft"].get_data()
    np.testing.assert_allclose(z, x - np.clip(x, -1, 1), atol=1e-14, equal_nan=False)
    x, z = drawn["hard"].get_data()
    np.testing.assert_allclose(x[np.flatnonzero(np.isnan(z)) - 1], [-1, 1], atol=0.01)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: plot.convergence(r.replace(history=None)), "history=True"),
        (lambda r: plot.convergence(r.history), "must hold Results"),
        (lambda r: plot.convergence([]), "`results` is empty"),
        (lambda r: plot.convergence(r, bounds=np.exp), "give `f_star`"),
        (lambda r: plot.convergence(r, 0, bounds=np.ones(3)), "must hold functions"),
        (lambda r: plot.convergence(r, ax=plt.figure()), "`ax` must be one matplotlib Axes"),
        (lambda r: jax.jit(plot.convergence)(r), "outside `jit`"),
        (lambda r: plot.path(r), "models.path"),
        (lambda r: plot.cross_validation(r), "models.cross_validate"),
        (lambda r: plot.iterates(bowl, r.replace(history=None)), "history=lambda x: x"),
        (lambda r: plot.iterates(bowl, np.ones((4, 3))), r"shape \(steps, 2\)"),
        (lambda r: plot.iterates(bowl, r, limits=(0, 1)), "`limits` must be"),
        (lambda r: plot.prox(prox.l1), "Call it first"),
    ],
)
def test_bad_input(call, message, halving):
    with pytest.raises((TypeError, ValueError), match=message):
        call(halving)


def test_a_missing_matplotlib_names_the_extra(monkeypatch, halving):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"jaxprox\[plot\]"):
        plot.convergence(halving)
    monkeypatch.undo()


def test_importing_the_package_leaves_matplotlib_alone():
    code = "import sys, jaxprox; jaxprox.plot; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
