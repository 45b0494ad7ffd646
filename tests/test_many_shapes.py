"""A process that compiles many solvers must not run out of the mappings that Linux allows it."""

import contextlib
import mmap
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxprox as jp

LIMIT, IN_USE = Path("/proc/sys/vm/max_map_count"), Path("/proc/self/maps")


def count():
    return IN_USE.read_bytes().count(b"\n")


def denoised(y):
    return jp.minimize(jp.LeastSquares(np.eye(len(y), dtype="f"), y), jp.L1(1.0), step=1.0).x


def compile_beyond_the_limit(way):
    """Leaves room for two more programs, and then asks for five."""

    def check(n):
        y = np.arange(2, n + 2, dtype="f")
        if way == "directly":
            x = denoised(y)
        elif way == "in a jit":
            x = solver(y)
        else:
            x = jp.monte_carlo(jax.random.key(0), lambda key: denoised(y), 1).mean
        np.testing.assert_allclose(x, y - 1, 1e-5)

    solver = jax.jit(denoised)
    check(2)
    before = count()
    check(3)
    spare = int(LIMIT.read_text()) - count() - 2 * (count() - before)
    with contextlib.ExitStack() as taken:
        for _ in range(spare):
            taken.enter_context(mmap.mmap(-1, mmap.PAGESIZE))
        for n in range(4, 9):
            check(n)


@pytest.mark.skipif(not LIMIT.exists() or int(LIMIT.read_text()) > 2**20, reason="no such limit")
@pytest.mark.parametrize(
    "way",
    [
        "directly",
        pytest.param("in a jit", marks=pytest.mark.long),
        pytest.param("in trials", marks=pytest.mark.long),
    ],
)
def test_old_programs_make_room_for_new_ones(way):
    subprocess.run([sys.executable, __file__, way], check=True)


if __name__ == "__main__":
    jax.config.update("jax_disable_most_optimizations", True)
    compile_beyond_the_limit(sys.argv[1])
