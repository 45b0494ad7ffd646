"""Several devices, several processes, and a killed run. Each needs processes of its own."""

import contextlib
import ipaddress
import json
import socket
import subprocess
import sys
import time

import jax
import numpy as np
import pytest

from tests.montecarlo import worker
from tests.reference import close


@contextlib.contextmanager
def started(*arguments):
    command = [sys.executable, worker.__file__, *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


def output(process):
    text = process.communicate(timeout=180)[0]
    assert process.returncode == 0
    return json.loads(text.splitlines()[-1])


def expected(trial, n):
    values = np.asarray(
        jax.lax.map(lambda i: trial(jax.random.fold_in(jax.random.key(0), i)), np.arange(n)), float
    )
    return [values.mean(0), values.std(0, ddof=1) / n**0.5]


@pytest.mark.parametrize("count", [pytest.param(1, marks=pytest.mark.long), 4])
@pytest.mark.broad
def test_devices_agree_and_factorisations_do_not_hang(count):
    with started("devices", count) as process:
        results = output(process)
    assert len(results) == (6 if count == 4 else 4)
    for name, result in results.items():
        trial = getattr(worker, name, worker.trial)
        n = 3 if name == "few" else 1003 if trial is worker.trial else 200
        close(result, expected(trial, n), 1e-5)


@pytest.mark.broad
def test_two_processes_on_loopback(tmp_path):
    # The collectives listen on the address that the host's name resolves to.
    try:
        found = {info[4][0] for info in socket.getaddrinfo(socket.gethostname(), None)}
    except socket.gaierror:
        found = set()
    if not all(ipaddress.ip_address(a).is_loopback for a in found):
        pytest.skip("the host's name does not resolve to loopback")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    path = tmp_path / "run.npz"
    with (
        started("process", address, 0, path) as first,
        started("process", address, 1, path) as second,
    ):
        for result in *output(first), *output(second):
            close(result, expected(worker.trial, 1003), 1e-6)


def test_a_killed_run_resumes_to_the_uninterrupted_result(tmp_path):
    path = tmp_path / "run.npz"
    with started("slowly", path) as process:
        while not path.exists() and process.poll() is None:
            time.sleep(0.01)
        time.sleep(0.3)
    with np.load(path) as archive:
        assert 0 < json.loads(str(archive["header"]))["done"] < 100_003
    assert worker.report(worker.trial, 100_003, checkpoint=path) == worker.report(
        worker.trial, 100_003
    )
