import io
import sys
import tracemalloc

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprox as jp
from tests.reference import close

KEY = jax.random.key(3)


def trial(key):
    u = jax.random.uniform(key, (3,))
    return {"u": u, "big": u[0] > 0.5, "z": (jax.lax.complex(u[1], u[2]),)}


def drawn(trial, n):
    return jax.device_get(jax.vmap(lambda i: trial(jax.random.fold_in(KEY, i)))(np.arange(n)))


@pytest.mark.parametrize(("n", "chunk_size"), [(1001, None), (1001, 1), (1001, 64), (2, 50)])
def test_the_same_trials_whatever_the_chunk(n, chunk_size):
    result = jp.monte_carlo(KEY, trial, n, chunk_size=chunk_size)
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


def test_a_second_call_neither_traces_nor_compiles(caplog):
    chex.clear_trace_counter()
    once = chex.assert_max_traces(trial, n=1)
    with jax.log_compiles():
        jp.monte_carlo(KEY, once, 3000)
        assert "Compiling" in caplog.text
        other = jax.random.key(1)
        caplog.clear()
        for n in 70_001, 5:
            jp.monte_carlo(other, once, n)
    assert "Compiling" not in caplog.text


def test_the_bar_shows_on_a_terminal_alone(monkeypatch):
    for terminal in False, True:
        screen = type("Screen", (io.StringIO,), {"isatty": lambda _, t=terminal: t})()
        monkeypatch.setattr(sys, "stderr", screen)
        jp.monte_carlo(KEY, trial, 1001)
        assert ("/1001" in screen.getvalue()) == terminal


def test_an_error_in_the_trial_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        jp.monte_carlo(KEY, lambda key: 1 / 0, 10)
