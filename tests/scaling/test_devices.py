"""JAX fixes its devices when it starts, so each of these runs a script in new processes."""

import contextlib
import os
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

SECONDS = 600  # only so that a process that waits for a dead one ends
ENVIRONMENT = {"JAX_PLATFORMS": "cpu", "JAX_ENABLE_X64": "1", "no_grpc_proxy": "127.0.0.1"}


def run_together(*commands):
    options = {"cwd": Path(__file__).parents[2], "env": os.environ | ENVIRONMENT}
    with tempfile.TemporaryFile("a+") as log, contextlib.ExitStack() as stack:
        processes = []
        for command in commands:
            arguments = [sys.executable, "-m", *command]
            process = subprocess.Popen(arguments, stdout=log, stderr=log, **options)
            processes.append(stack.enter_context(process))
            stack.callback(process.kill)
        passed = all(process.wait(SECONDS) == 0 for process in processes)
        log.seek(0)
        assert passed, log.read()


@pytest.mark.slow
def test_four_devices():
    run_together(["tests.scaling.four_devices"])


@pytest.mark.slow
def test_two_processes():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    run_together(*(["tests.scaling.two_processes", address, number] for number in "01"))
