import jax
import jax.numpy as jnp
import numpy as np
import pytest
import pywt

import jaxprox as jp
from tests.reference import check_derivatives, close

pytestmark = pytest.mark.usefixtures("x64")
X = np.random.default_rng(0).normal(size=60) * 2


@pytest.mark.parametrize("delta", [1e-3, 0.5, 40.0])
def test_hard_becomes_firm_and_soft_stays_soft(delta):
    close(
        jp.convert(lambda x: jp.hard(x, 2.0), delta)(X),
        pywt.threshold_firm(X, 2 / (1 + delta), 2),
        1e-12,
    )
    close(
        jp.convert(lambda x: jp.soft(x, 2.0), delta)(X), pywt.threshold(X, 2 / (1 + delta)), 1e-12
    )


def test_complex_input_goes_by_magnitude():
    z = X[:30] + 1j * X[30:]
    close(jp.convert(lambda x: jp.hard(x, 2.0), 1.0)(z), pywt.threshold_firm(z, 1, 2))


def test_a_quantiser_that_is_not_odd():
    """Its graph is the filled staircase, sheared: x = (u + delta * p) / (1 + delta)."""
    u, p = np.repeat(np.arange(-20, 20), 2), np.repeat(np.arange(-21, 20), 2)[1:-1]
    close(jp.convert(jnp.floor, 0.7)(X), np.interp(X, (u + 0.7 * p) / 1.7, p))


CLOSURES = {
    "threshold": (lambda t: lambda x: jp.hard(x, t), 1.7),
    "threshold for each entry": (lambda t: lambda x: jp.hard(x, t), np.linspace(0.5, 3, 60)),
    "fine quantiser": (lambda q: lambda x: q * jnp.round(x / q), 0.013),
    "offset at zero": (lambda b: lambda x: jnp.floor(x - b) + jnp.tanh(x), 0.0),
    "codebook": (
        lambda e: lambda x: jnp.searchsorted(e, x).astype(x.dtype),
        np.array([-1.0, 0.3, 2]),
    ),
}


@pytest.mark.parametrize("name", CLOSURES)
def test_derivatives_include_the_movement_of_the_jump(name):
    make, parameter = CLOSURES[name]
    check_derivatives(
        lambda x, p, d: jp.convert(make(p), d)(x), (X, parameter, 0.8), h=1e-8, tol=1e-5
    )


def test_gradient_under_vmap_in_float32():
    def gradients(relaxed):
        return jax.vmap(jax.grad(lambda t: relaxed(t, jnp.float32(X)).sum()))(
            jnp.float32([0.5, 2, 3])
        )

    converted = gradients(lambda t, x: jp.convert(lambda u: jp.hard(u, t), 1.0)(x))
    close(converted, gradients(lambda t, x: jp.firm(x, t / 2, t)), 1e-4)


def test_an_operator_on_vectors_is_refused():
    with pytest.raises(ValueError, match="shrink must be elementwise"):
        jp.convert(jnp.sum, 1.0)(X)
