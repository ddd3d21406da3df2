"""Run twice at once by `test_devices.py`, with the coordinator's address and a process number."""

import functools
import sys

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxlib import _jax

from jaxprox import solvers
from tests.scaling import fits
from tests.scaling.fits import check


def join(address, process):
    # Gloo listens on the machine's own address, and JAX has no setting for the loopback one.
    _jax.make_gloo_tcp_collectives = functools.partial(
        _jax.make_gloo_tcp_collectives, hostname="127.0.0.1"
    )
    jax.config.update("jax_cpu_collectives_implementation", "gloo")
    jax.distributed.initialize(
        address,
        num_processes=2,
        process_id=process,
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
        initialization_timeout=120,
    )


def shard(mesh):
    rows = NamedSharding(mesh, PartitionSpec("rows"))
    halves = [np.split(whole, 2)[jax.process_index()] for whole in (fits.X, fits.Y)]
    return [jax.make_array_from_process_local_data(rows, half) for half in halves]


def main():
    join(sys.argv[1], int(sys.argv[2]))
    auto = shard(Mesh(np.array(jax.devices()), ("rows",)))
    explicit = shard(jax.make_mesh((2,), ("rows",)))
    assert not auto[0].is_fully_addressable

    check(fits.plain, explicit, solver=solvers.fista(), gradient=True)
    check(fits.lasso, explicit, jit=False)
    check(fits.logistic, auto, jit=False)
    check(fits.trained, auto, jit=False)
    jax.distributed.shutdown()


if __name__ == "__main__":
    main()
