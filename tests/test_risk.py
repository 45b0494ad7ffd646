import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprox as jp
from experiments.studies import thresholds
from tests.reference import close

pytestmark = pytest.mark.usefixtures("unoptimised")
KEY, RNG = jax.random.key(0), np.random.default_rng(0)
X = np.float32(np.eye(4)[RNG.integers(4, size=5000)] * 3.5)
Y = X + np.float32(RNG.normal(size=X.shape))


def test_the_closed_form_of_soft_shrinkage_with_unequal_noise():
    sigma = np.float32([0.5, 1, 2, 0])
    expected = (np.minimum(Y**2, 1.5**2) + sigma**2 * np.where(np.abs(Y) > 1.5, 1, -1)).sum()
    close(jp.sure(KEY, lambda y: jp.soft(y, 1.5), Y, sigma), expected, 1e-5)


def test_a_complex_linear_smoother_and_its_gradient():
    M, y = (
        np.complex64(RNG.normal(size=(2, 6, 6)).T @ [1, 1j]) / 4,
        np.complex64(Y[:6, :2] @ [1, 1j]),
    )

    def estimate(c):
        return jp.sure(KEY, lambda y: jnp.complex64(c) * (M @ y), y, 0.5, n_probes=4000)

    value, slope = jax.value_and_grad(estimate)(1.0)
    residual, trace = M @ y - y, np.trace(M).real
    close(value, np.vdot(residual, residual).real - 6 / 4 + trace / 2, 0, atol=0.05)
    close(slope, 2 * np.vdot(residual, M @ y).real + trace / 2, 0, atol=0.05)


@pytest.mark.parametrize("name", thresholds.OPERATORS)
def test_it_tracks_the_error_only_if_the_operator_is_continuous(name):
    at = jax.jit(jax.vmap(lambda t: thresholds.risks(name, KEY, X, Y, t)))
    estimate, true = np.asarray(at(np.float32([1, 2, 3]))).T
    if name in ("hard", "ROWL"):
        assert np.all(estimate < true - 0.04)
    else:
        close(estimate, true, 0, atol=0.04)


@jax.numpy_dtype_promotion("standard")  # optax itself needs it here.
def test_descent_finds_the_best_threshold():
    """The slope of the value would lead to a threshold of zero."""
    grid = np.float32(np.append(np.linspace(0.5, 3, 26), thresholds.descend("firm", KEY, Y)))
    errors = jax.vmap(lambda t: ((thresholds.OPERATORS["firm"](t, Y) - X) ** 2).mean())(grid)
    assert errors[-1] < 1.02 * errors.min()
