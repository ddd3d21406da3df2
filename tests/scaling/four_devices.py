"""Run by `test_devices.py` in a process with four devices."""

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxprox import solvers
from jaxprox.solvers._working_set.solver import WorkingSetState
from tests.scaling import fits
from tests.scaling.fits import check, check_batch


def main():
    jax.config.update("jax_num_cpu_devices", 4)

    meshes = Mesh(np.array(jax.devices()), ("rows",)), jax.make_mesh((4,), ("rows",))
    by_rows = [NamedSharding(mesh, PartitionSpec("rows")) for mesh in meshes]
    auto, explicit = (jax.device_put((fits.X, fits.Y), sharding) for sharding in by_rows)

    recognised = check(fits.plain, explicit, gradient=True)
    assert isinstance(recognised.state, WorkingSetState)
    check(fits.lasso, auto, gradient=True)
    check(fits.logistic, explicit, jit=False)
    check(fits.closure, explicit)
    with jax.set_mesh(meshes[1]):
        check(fits.structured, explicit, solver=solvers.fista())
    check_batch(fits.structured, by_rows[1])


if __name__ == "__main__":
    main()
