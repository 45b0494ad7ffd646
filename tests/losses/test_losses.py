import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR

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


def matrix_forms(A):
    duplicated = scipy.sparse.coo_array(A)
    duplicated = scipy.sparse.coo_array(
        (np.tile(duplicated.data / 2, 2), np.tile(duplicated.coords, 2)), A.shape
    )
    padded = BCOO.fromdense(A, nse=A.size)
    return [
        A,
        scipy.sparse.csc_matrix(A),
        duplicated,
        padded,
        BCSR.fromdense(A),
        BCOO.fromdense(A, n_batch=1),
        lambda x: A @ x,
    ]


@pytest.mark.parametrize("kind", [jp.LeastSquares, jp.Logistic])
@pytest.mark.broad(keep_every=2)
def test_an_intercept_weights_and_a_ridge_in_every_form(kind):
    A, y, x = gaussian(0, 20, 4)
    A, w = np.where(A > -0.3, A, 0), np.arange(20.0) % 4
    y = y if kind is jp.LeastSquares else y > 0

    def value(x):
        def at(b):
            z = A @ x + b
            rows = (z - y) ** 2 / 2 if kind is jp.LeastSquares else np.logaddexp(0, z) - y * z
            return w @ rows + 0.3 * x @ x / 2

        return scipy.optimize.minimize_scalar(at, tol=1e-12).fun

    gradient = [(value(x + h) - value(x - h)) / 2e-5 for h in 1e-5 * np.eye(4)]
    centred = A - w @ A / w.sum()
    curvatures = (
        np.linalg.eigvalsh(centred.T * w @ centred) * (1 if kind is jp.LeastSquares else 0.25) + 0.3
    )
    for form in matrix_forms(A):
        loss = kind(form, y, intercept=True, weights=w, ridge=0.3, like=x)
        got = jax.jit(lambda loss: (loss.value(x), loss.grad(x), loss.smoothness))(loss)
        close(got[0], value(x))
        close(got[1], gradient, 1e-7)
        assert curvatures[-1] * (1 - 1e-12) <= got[2] <= 1.053 * curvatures[-1]
        close(
            loss.strong_convexity, curvatures[0] if form is A and kind is jp.LeastSquares else 0.3
        )


def test_the_logistic_intercept_is_found_at_any_margin():
    rng = np.random.default_rng(0)
    z = rng.normal(size=(200, 30)) * 10 ** rng.uniform(-2, 2.5, (200, 1)) + 50 * rng.normal(
        size=(200, 1)
    )
    y = np.arange(30) < rng.integers(1, 30, (200, 1))

    def slope(z, y):  # The gradient in a constant column vanishes at the best intercept.
        return jp.Logistic(lambda x: x[0] * z + x[1], y, intercept=True).grad(np.array([1.0, 0]))[1]

    close(jax.vmap(slope)(z, y), 0, 1e-9)


def test_traced_labels_of_a_third_class_give_nan():
    assert np.isnan(jax.jit(lambda y: jp.Logistic(np.eye(3), y).value(np.ones(3)))(np.arange(3)))
