"""A process that fits many shapes must not run out of the mappings that Linux allows it."""

import collections
import contextlib
import gc
import mmap
import subprocess
import sys
import tracemalloc
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.extend.backend import get_backend

import jaxprox as jp
from experiments.benchmarks.problems import correlated
from jaxprox._jax import mappings
from jaxprox._jax.compiling import jit
from tests.test_functions import compilations

LIMIT, IN_USE = Path("/proc/sys/vm/max_map_count"), Path("/proc/self/maps")


def count():
    return IN_USE.read_bytes().count(b"\n")


@pytest.mark.usefixtures("unoptimised")
@pytest.mark.parametrize("n_shapes", [50, pytest.param(500, marks=pytest.mark.long)])
def test_many_shapes_compile_a_few_programs_and_keep_nothing(n_shapes):
    def fit(i):
        A, y, x = correlated(i, 30 + i % 25, 40 + i // 25, 2, 60, 0)
        lasso = jp.minimize(jp.LeastSquares(A, y), jp.L1(1.0))
        assert lasso.converged
        assert np.flatnonzero(jp.recover(A, y, 2).x).tolist() == np.flatnonzero(x).tolist()

    with compilations() as seen:
        for i in range(n_shapes - 10):
            fit(i)
        tracemalloc.start()
        for i in range(n_shapes - 10, n_shapes):
            fit(i)
        kept = tracemalloc.get_traced_memory()[0]
        tracemalloc.stop()
    assert len(seen) < 12
    assert kept < 10 * 30_000  # One search's fits and tableaux take several times that.


@pytest.mark.broad
def test_only_our_own_programs_are_dropped_and_only_when_they_are_many(monkeypatch):
    monkeypatch.setattr(mappings, "share_in_use", lambda: 1.0)
    monkeypatch.setattr(mappings, "_programs", collections.Counter())
    ours, users = jit(large=True)(lambda x: x + 1), jax.jit(lambda x: 2 * x)
    users(1.0)
    gc.collect()
    before = len(get_backend().live_executables())
    for n in range(19):
        ours(np.ones(n))
    assert len(get_backend().live_executables()) <= before + 3
    with compilations() as seen:
        users(1.0)
        for n in 17, 18:
            ours(np.ones(n))
    assert not seen


def denoised(y):
    return jp.minimize(jp.LeastSquares(np.eye(len(y), dtype="f"), y), jp.L1(1.0), step=1.0).x


def compile_beyond_the_limit(way):
    """Leaves room for ten more programs, and then asks for fourteen."""

    def check(n):
        y = np.arange(2, n + 2, dtype="f")
        if way == "directly":
            x = denoised(y)
        else:
            x = jp.monte_carlo(jax.random.key(0), lambda key: denoised(y), 1).mean
        np.testing.assert_allclose(x, y - 1, 1e-5)

    users = jax.jit(lambda x: 2 * x)
    users(1.0)
    check(2)
    before = count()
    check(3)
    spare = int(LIMIT.read_text()) - count() - 10 * (count() - before)
    with contextlib.ExitStack() as taken:
        for _ in range(spare):
            taken.enter_context(mmap.mmap(-1, mmap.PAGESIZE))
        for n in *range(4, 18), 17:
            check(n)
        with compilations() as seen:
            users(1.0)
            check(17)
    assert not seen


@pytest.mark.skipif(not LIMIT.exists() or int(LIMIT.read_text()) > 2**20, reason="no such limit")
@pytest.mark.long
@pytest.mark.parametrize("way", ["directly", "in trials"])
def test_our_old_programs_make_room_and_the_users_stay(way):
    subprocess.run([sys.executable, "-m", __name__, way], check=True, cwd=Path(__file__).parents[1])


if __name__ == "__main__":
    jax.config.update("jax_disable_most_optimizations", True)
    compile_beyond_the_limit(sys.argv[1])
