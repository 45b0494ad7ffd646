"""Explicit axes, a user's `shard_map` and sharded rows give the unsharded result."""

import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.parametrize(
    "names",
    [pytest.param("operators trials rows", marks=pytest.mark.optimised), "solvers own_shard_map"],
)
@pytest.mark.broad
def test_on_four_devices(names):
    command = [sys.executable, "-W", "error", "-m", "tests.on_four_devices", *names.split()]
    root = Path(__file__).parents[1]
    done = subprocess.run(command, cwd=root, capture_output=True, text=True, timeout=600)
    assert done.stdout.split() == names.split(), done.stderr
