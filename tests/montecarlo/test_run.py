import functools
import io
import sys
import tracemalloc
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprox as jp
from jaxprox import _memory
from tests.reference import close
from tests.test_functions import compilations

KEY = jax.random.key(3)


def trial(key):
    u = jax.random.uniform(key, (3,))
    return {"u": u, "big": u[0] > 0.5, "z": (jax.lax.complex(u[1], u[2]),)}


def drawn(trial, n):
    return jax.device_get(jax.vmap(lambda i: trial(jax.random.fold_in(KEY, i)))(np.arange(n)))


@pytest.mark.parametrize(("n", "chunk_size"), [(1001, None), (1001, 1), (1001, 64), (2, 50)])
def test_the_same_trials_whatever_the_chunk(n, chunk_size):
    result = jp.monte_carlo(KEY, trial, n, chunk_size=chunk_size, keep=True)
    jax.tree.map(
        functools.partial(np.testing.assert_equal, strict=True), result.values, drawn(trial, n)
    )
    values = jax.tree.map(lambda v: v.astype(np.promote_types(v.dtype, float)), drawn(trial, n))
    jax.tree.map(lambda m, v: close(m, v.mean(0), 1e-13), result.mean, values)
    jax.tree.map(lambda s, v: close(s, v.std(0, ddof=1) / n**0.5, 1e-13), result.stderr, values)
    assert (result.n_trials, result.n_nonfinite) == (n, 0)


def test_a_legacy_key_and_one_trial():
    result = jp.monte_carlo(jax.random.PRNGKey(3), trial, 1)
    close(result.mean["u"], drawn(trial, 1)["u"][0], 0)
    assert np.isnan(result.stderr["u"]).all()


def test_nonfinite_trials_are_counted_and_reported():
    def flawed(key):
        u = jax.random.uniform(key)
        return jnp.stack([jnp.where(u < 0.1, jnp.nan, u), jnp.where(u > 0.8, jnp.inf, u)])

    values = drawn(flawed, 500).astype(float)
    finite = np.isfinite(values)
    with pytest.warns(RuntimeWarning, match=f"{(~finite).sum()} of 500 trials"):
        result = jp.monte_carlo(KEY, flawed, 500)
    close(result.nonfinite, (~finite).sum(0), 0)
    close(result.mean, values.mean(0, where=finite))


def test_ten_million_trials_in_float32_with_little_memory():
    def offset(key):
        return 1000 + jax.random.uniform(key)

    jp.monte_carlo(KEY, offset, 10**4, chunk_size=4096)
    tracemalloc.start()
    result = jp.monte_carlo(KEY, offset, 10**7, chunk_size=4096)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    close(result.stderr, (12 * 10**7) ** -0.5, 1e-3, atol=0)
    assert abs(result.mean - 1000.5) < 4 * result.stderr
    assert peak < 10**7


def test_another_key_or_count_compiles_nothing():
    other = jax.random.key(1)
    jp.monte_carlo(KEY, trial, 3000)
    with compilations() as seen:
        for n in 70_001, 5:
            jp.monte_carlo(other, trial, n)
    assert seen == []


@pytest.mark.parametrize("impl", ["rbg", "unsafe_rbg"])
def test_other_generators_draw_the_same_whatever_the_chunk(impl):
    key = jax.random.key(0, impl=impl)
    expected = [jax.random.uniform(jax.random.fold_in(key, i)) for i in range(20)]
    for size in 1, 8:
        close(
            jp.monte_carlo(key, jax.random.uniform, 20, chunk_size=size, keep=True).values,
            expected,
            0,
        )


@pytest.mark.parametrize(("n", "method"), [(2, "expand_dims"), (3, "sequential"), (301, None)])
def test_no_spare_lane_calls_back_and_each_has_the_callers_settings(n, method):
    lanes = []

    def third(u):
        lanes.append(u.size)
        return np.asarray(u, float) / 3

    def calling(key):
        u = jax.random.uniform(key)
        return u / 3 - jax.pure_callback(third, u, u, vmap_method=method)

    with jax.enable_x64(True):
        assert abs(jp.monte_carlo(KEY, calling, n).mean) < 1e-15
    assert sum(lanes) == n


def test_the_memory_limit_follows_the_need_and_the_user(monkeypatch):
    def large(key):
        return jnp.sort(jax.random.uniform(key, (2**14,)))[0]

    monkeypatch.setenv("JAXPROX_MEMORY_GIB", "0.001")
    with pytest.raises(ValueError, match=r"keep=True .* 0.00196 GiB, .*JAXPROX_MEMORY_GIB"):
        jp.monte_carlo(KEY, trial, 100_000, keep=True)
    with pytest.raises(ValueError, match="chunk_size=32 would take"):
        jp.monte_carlo(KEY, large, 32, chunk_size=32)
    monkeypatch.setenv("JAXPROX_MEMORY_GIB", "inf")
    assert jp.monte_carlo(KEY, large, 32, chunk_size=32).mean < 1e-3
    monkeypatch.setenv("JAXPROX_MEMORY_GIB", "8GB")
    with pytest.raises(ValueError, match="JAXPROX_MEMORY_GIB must be a number"):
        jp.monte_carlo(KEY, trial, 1, keep=True)


def test_an_accelerator_is_limited_by_its_own_memory(monkeypatch):
    monkeypatch.delenv("JAXPROX_MEMORY_GIB", raising=False)
    device = types.SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 2**40})
    _memory.require(2**39, "It", "shrink it", device)
    with pytest.raises(ValueError, match="over the limit of 1,024 GiB"):
        _memory.require(2**41, "It", "shrink it", device)


def test_the_bar_shows_on_a_terminal_alone(monkeypatch):
    for terminal in False, True:
        screen = type("Screen", (io.StringIO,), {"isatty": lambda _, t=terminal: t})()
        monkeypatch.setattr(sys, "stderr", screen)
        jp.monte_carlo(KEY, trial, 1001)
        assert ("/1001" in screen.getvalue()) == terminal


def test_an_error_in_the_trial_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        jp.monte_carlo(KEY, lambda key: 1 / 0, 10)
