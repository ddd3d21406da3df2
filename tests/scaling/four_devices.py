"""Run by `test_devices.py` in a process with four devices."""

import jax
import numpy as np
from jax.experimental.sparse import BCOO
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxprox import minimize, solvers
from jaxprox.solvers._working_set.solver import WorkingSetState
from tests.one_way import by_loop, by_rule, by_varying_callback
from tests.scaling import fits, one_mode
from tests.scaling.fits import check, check_batch


def check_shard_map(mesh):
    """A problem for each device, and one problem whose loss is summed over them."""
    rows, X, y = PartitionSpec("rows"), fits.X[:, :3], fits.Y
    solve = lambda loss: minimize(loss, np.zeros(3)).x
    apart = lambda X, y: solve(lambda w: fits.squares(w, X, y))[None]
    together = lambda X, y: solve(lambda w: jax.lax.pmean(fits.squares(w, X, y), "rows"))
    each = [np.linalg.lstsq(*part)[0] for part in zip(np.split(X, 4), np.split(y, 4), strict=True)]
    for fn, spec, x in ((apart, rows, each), (together, PartitionSpec(), np.linalg.lstsq(X, y)[0])):
        mapped = jax.shard_map(fn, mesh=mesh, in_specs=rows, out_specs=spec)
        np.testing.assert_allclose(jax.jit(mapped)(X, y), x, rtol=1e-7)


def main():
    jax.config.update("jax_num_cpu_devices", 4)

    meshes = Mesh(np.array(jax.devices()), ("rows",)), jax.make_mesh((4,), ("rows",))
    by_rows = [NamedSharding(mesh, PartitionSpec("rows")) for mesh in meshes]
    auto, explicit = (jax.device_put((fits.X, fits.Y), sharding) for sharding in by_rows)

    recognised = check(fits.plain, explicit, gradient=True)
    assert isinstance(recognised.state, WorkingSetState)
    check(fits.lasso, auto, gradient=True)
    check(fits.logistic, explicit, jit=False)
    rows = BCOO.fromdense(fits.X, n_batch=1)
    for fit, sharding in zip((fits.structured, fits.logistic), by_rows, strict=True):
        check(fit, jax.device_put((rows, fits.Y), sharding))
    check(fits.closure, explicit)
    with jax.set_mesh(meshes[1]):
        check(fits.structured, explicit, solver=solvers.fista())
    check_batch(fits.structured, by_rows[1])
    check_shard_map(meshes[0])
    one_mode.sharded(by_rule, meshes[1])
    one_mode.closed_over(by_rule, meshes[1])
    one_mode.together_twice(meshes[0])
    for exp in (by_loop, by_varying_callback):
        one_mode.apart(exp, meshes[0])
        one_mode.together(exp, meshes[0])


if __name__ == "__main__":
    main()
