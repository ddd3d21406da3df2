"""Run every script in `examples/`, and check what it shows."""

import re
import runpy
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.optimize import linprog, nnls
from sklearn.linear_model import Lasso
from sklearn.svm import LinearSVC

pytestmark = [pytest.mark.optimised, pytest.mark.slow]

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def script(request, monkeypatch, tmp_path, capsys):
    """The variables of the script that the test is named after, and its output as `printed`."""
    path = EXAMPLES / f"{request.node.name.removeprefix('test_')}.py"
    draws = "picture.png" in path.read_text()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [str(path), *["picture.png"] * draws])
    x64 = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", False)
    try:
        variables = runpy.run_path(str(path), run_name="__main__")
        assert [file.name for file in tmp_path.iterdir()] == ["picture.png"] * draws
        yield SimpleNamespace(**variables, printed=capsys.readouterr().out)
    finally:
        jax.config.update("jax_enable_x64", x64)
        plt.close("all")


def figure(text, label):
    """The number that follows `label`."""
    return float(re.search(re.escape(label) + r"\s*([-+.e\d]+)", text)[1])


def test_each_script_has_a_test():
    assert {f"test_{path.stem}" for path in EXAMPLES.glob("*.py")} <= set(globals())


def test_demo(script):
    reference = Lasso(100 / 300, fit_intercept=False, tol=1e-12).fit(script.X[:300], script.y[:300])
    np.testing.assert_allclose(script.result.x, reference.coef_, rtol=1e-6)
    assert script.batch.converged.all() and not script.batch.x[-1].any()
    np.testing.assert_allclose(script.slope, script.difference, rtol=1e-4)
    assert "CONVERGED" in script.printed


def test_power_grid(script):
    x, output, supply = np.asarray(script.result.x), script.result.x[:200], script.supply
    np.testing.assert_allclose(supply @ x, script.demand, rtol=1e-9)
    # A plant runs flat out where the price is above its cost, and is off where it is below.
    margin = script.plants.T @ script.prices - script.fuel
    assert (output[margin > 1e-6] == 80).all() and (output[margin < -1e-6] == 0).all()
    flow = np.clip(script.lines.T @ script.prices / 0.1, -20, 20)
    np.testing.assert_allclose(x[200:], flow, atol=1e-7)
    assert 0 < script.idle < 200


def test_tune_weights(script):
    first, last = script.fits[0], script.fits[-1]
    assert script.error(last, script.validation) < 0.85 * script.error(first, script.validation)
    assert script.error(last, script.test) < script.error(first, script.test)
    assert np.count_nonzero(last[10:]) < np.count_nonzero(first[10:])


def test_portfolio_layer(script):
    none, best, trained = (script.scores[name] for name in ("none", "true model", "trained"))
    assert trained - none > 0.9 * (best - none) > 0
    assert script.weights.min() == 0
    np.testing.assert_allclose(script.weights.sum(axis=1), 1)
    assert "Simulated" in script.printed


def test_convergence_rates(script):
    errors = {
        name: np.minimum.accumulate(np.asarray(result.history.value - script.best.value))
        for name, result in script.results.items()
    }
    for name, bound in script.guarantees.items():
        assert np.all(errors[name] <= bound(np.arange(1001)))
    assert 0 <= 100 * errors["FISTA"][-1] < errors["ISTA"][-1] < errors["subgradient"][-1]


def test_subgradient_svm(script):
    X, y = script.X[:400], script.y[:400]
    options = {"loss": "hinge", "fit_intercept": False, "tol": 1e-8, "max_iter": 100_000}
    w = LinearSVC(C=1 / (400 * script.alpha), **options).fit(X, y).coef_[0]
    np.testing.assert_allclose(script.result.value, script.objective(w, X, y), rtol=1e-3)
    assert script.accuracy > 0.95


def test_non_negative(script):
    np.testing.assert_allclose(script.x, nnls(script.A, script.b)[0], rtol=1e-6)
    assert script.distance < 1e-6
    assert script.digits[script.x.argmax()] == script.digits[100]
    assert script.loss(script.clipped) > script.result.value


def test_sparse_coding(script):
    converged, used, errors = np.transpose(script.rows)
    assert np.all(converged == 256) and np.all(np.diff(used) < 0) and np.all(np.diff(errors) > 0)
    residuals = script.patches - script.decoded
    np.testing.assert_allclose(np.abs(residuals @ script.atoms).max(), script.weight, rtol=1e-3)


def test_denoise_image(script):
    assert script.result.converged and script.psnr["denoised"] > script.psnr["noisy"] + 5
    assert 0 <= script.result.x.min() < script.result.x.max() <= 1


def test_complete_matrix(script):
    assert script.result.converged and 0 < script.rank < 40
    assert script.errors["nuclear norm"] < 0.75 * script.errors["column means"]


def test_own_operator_and_solver(script):
    x = np.asarray(script.result.x)
    pull, kept = script.X.T @ ((script.y - script.y.mean()) / script.y.std() - script.X @ x), x != 0
    np.testing.assert_allclose(pull[kept], (np.sign(x) * np.maximum(abs(x), 1))[kept], rtol=1e-6)
    assert script.result.converged and np.abs(pull[~kept]).max() < 1
    np.testing.assert_allclose(script.slope, script.penalty, rtol=1e-6)


def test_sparse_network(script):
    assert figure(script.printed, "other digits:") > 90
    assert figure(script.printed, "first layer:") > 80


def test_prune_neurons(script):
    trained, pruned = (line.split() for line in script.printed.splitlines()[-2:])
    assert int(pruned[1]) <= int(trained[1]) / 2
    assert pruned[3] == trained[3] and script.accuracy > 0.85


def test_sharded_fit():
    command = [sys.executable, EXAMPLES / "sharded_fit.py"]  # it sets the number of devices
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "[449, 449, 449, 449]" in done.stdout and done.stdout.count("CONVERGED") == 2
    assert figure(done.stdout, "largest difference:") < 1e-6
    assert "holds all the rows: False" in done.stdout


def test_shadow_prices(script):
    reference = linprog(-script.profit, script.needs, script.stock)
    np.testing.assert_allclose(script.result.x, reference.x, rtol=1e-5)
    np.testing.assert_allclose(script.prices, -reference.ineqlin.marginals, rtol=1e-5)
    np.testing.assert_allclose(script.floors, -reference.lower.marginals, rtol=1e-4)
    np.testing.assert_allclose(script.slopes, script.prices, rtol=1e-6)


def test_learn_controller(script):
    assert script.converged.all() and figure(script.printed, "force limit:") > 10
    np.testing.assert_allclose(np.exp(script.log_weights), [4.0, 0.5], rtol=0.02)
