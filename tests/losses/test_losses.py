import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprox as jp
from tests.reference import close, gaussian

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize(("shape", "kind"), [((9, 6), complex), ((3, 8), float)])
def test_matrix_and_function_agree_with_numpy(shape, kind):
    A, y, x = gaussian(0, *shape, dtype=kind)
    eigenvalues = np.linalg.eigvalsh(A.conj().T @ A)
    dense, free = jp.LeastSquares(A, y), jp.LeastSquares(lambda v: A @ v, y, like=x)
    for loss in dense, free:
        close(loss.value(x), np.linalg.norm(A @ x - y) ** 2 / 2)
        close(loss.grad(x), A.conj().T @ (A @ x - y))
    close([dense.strong_convexity, dense.smoothness], eigenvalues[[0, -1]])
    assert eigenvalues[-1] <= free.smoothness <= 1.053 * eigenvalues[-1]


def test_the_estimate_of_kappa_is_safe_on_hard_spectra():
    n = 20_000
    spectra = [np.linspace(0, 1, n), np.append(np.full(n - 1, 0.97), 1), np.ones(n), np.zeros(n)]
    spectra += [np.append(np.linspace(0, 0.9, n - 1), 1), np.linspace(0, 1e20, n)]

    @jax.jit
    def estimate(gains):
        return jp.LeastSquares(lambda v: gains * v, gains, like=gains).smoothness

    for eigenvalues in spectra:
        bound = float(estimate(np.float32(eigenvalues**0.5)))
        assert eigenvalues.max() <= bound <= 1.053 * eigenvalues.max()


def test_real_unknowns_with_complex_measurements():
    x = np.random.default_rng(0).normal(size=8)
    loss = jp.LeastSquares(lambda v: jnp.fft.fft(v, norm="ortho"), np.fft.fft(x, norm="ortho"))
    close(jp.minimize(loss, jp.L1(0.5), np.zeros(8)).x, jp.soft(x, 0.5))


def test_a_function_that_is_not_linear_is_refused():
    for A in jnp.tanh, lambda v: v * v:
        with pytest.raises(ValueError, match="A must be linear"):
            jp.minimize(jp.LeastSquares(A, np.ones(3)), jp.L1(0.1), np.zeros(3))


def test_kappa_by_squaring_is_exact_on_hard_spectra():
    rng = np.random.default_rng(0)
    Q = np.linalg.qr(rng.normal(size=(12, 12)) + 1j * rng.normal(size=(12, 12)))[0]
    spectra = np.array(
        [np.ones(12), np.zeros(12), 1 - 1e-7 * np.arange(12), 1e9 * np.eye(12)[0], np.arange(12)]
    )

    def kappa(s):
        return jp.LeastSquares(Q * s[None].astype(complex) @ Q, Q[0]).smoothness

    close(jax.vmap(kappa)(spectra), spectra.max(1) ** 2, 1e-14)
    close(jax.grad(kappa)(spectra[-1]), 22 * np.eye(12)[-1])
    assert np.isnan(kappa(spectra[0] * np.nan))
