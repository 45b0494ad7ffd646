"""Cholesky factors by blocks and by bands, against NumPy's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxprox.linalg import bands, blocks
from tests.reference import close


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_blocks_are_backward_stable_and_report_failure(dtype):
    rng, n = np.random.default_rng(0), 150
    Q = np.linalg.qr(
        rng.normal(size=(n, n)) + 1j * np.iscomplexobj(dtype(0)) * rng.normal(size=(n, n))
    )[0]
    M = Q * np.geomspace(1, 1e-5, n) @ Q.conj().T
    M = (M if np.iscomplexobj(dtype(0)) else M.real).astype(dtype)
    factors = jax.jit(lambda M: (lower := blocks.cholesky(M), blocks.inverse(lower)))
    lower, inverse = (np.asarray(a, complex) for a in factors(M))
    close(lower @ lower.conj().T, M, 0, atol=1e-7)
    close(lower @ inverse, np.eye(n), 0, atol=1e-4)
    assert not np.triu(lower, 1).any()
    for row in 0, 70, n - 1:
        M[row, row] *= -1
        assert np.isnan(factors(M)[0][-1, -1])
        M[row, row] *= -1


@jax.jit
def by_band(M, b):
    band, is_banded = bands.from_products(lambda v: M @ v, b)
    return bands.solve(bands.cholesky(band), b), is_banded


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_a_band_is_found_and_solved_with(order):
    rng, D = np.random.default_rng(order), np.diff(np.eye(90), order, axis=0)
    M, b = np.eye(90) + D.T * rng.uniform(0, 5, len(D)) @ D, rng.normal(size=90)
    x, is_banded = by_band(jnp.float32(M), jnp.float32(b))
    assert is_banded == (order <= bands.WIDTH)
    if is_banded:
        close(x, np.linalg.solve(M, b), 1e-4)
        M[0, -1] = M[-1, 0] = 0.01
        assert not by_band(jnp.float32(M), jnp.float32(b))[1]
