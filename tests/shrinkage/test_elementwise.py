import jax
import jax.numpy as jnp
import numpy as np
import pytest
import pywt

import jaxprox as jp
from tests.reference import check_derivatives, close

pytestmark = pytest.mark.usefixtures("x64")
REAL = np.random.default_rng(0).normal(size=200) * 2
COMPLEX = REAL[:100] + 1j * REAL[100:]


@pytest.mark.parametrize("x", [REAL, COMPLEX], ids=["real", "complex"])
def test_against_pywavelets(x):
    close(jp.soft(x, 0.7), pywt.threshold(x, 0.7, "soft"))
    close(jp.hard(x, 0.7), pywt.threshold(x, 0.7, "hard"))
    close(jp.firm(x, 0.7, 1.9), pywt.threshold_firm(x, 0.7, 1.9))


@pytest.mark.parametrize("x", [REAL, COMPLEX], ids=["real", "complex"])
@pytest.mark.parametrize(
    ("shrink", "thresholds"), [(jp.soft, [0.7]), (jp.hard, [0.7]), (jp.firm, [0.7, 1.9])]
)
def test_derivatives(x, shrink, thresholds):
    check_derivatives(shrink, (x, *thresholds))


@pytest.mark.parametrize(
    "shrink", [jp.soft, jp.hard, lambda x, t: jp.firm(x, t, t), lambda x, t: jp.firm(x, t, 2)]
)
@pytest.mark.parametrize("x", [[0.0, 3.0, -1.0], [0j, 3 + 4j]])
def test_zero_threshold_is_the_identity_in_value_and_derivative(shrink, x):
    x = jnp.array(x)
    direction = x + (1 + 2j if jnp.iscomplexobj(x) else 1)
    close(jax.jvp(lambda x: shrink(x, 0), (x,), (direction,)), [x, direction])


def test_firm_at_its_limits():
    close(jp.firm([1.0, 4.0, -5.0], 4, 4), [0, 0, -5], 0)
    close(jp.firm(REAL, 1, np.inf), jp.soft(REAL, 1), 0)
    close(jp.firm(REAL, np.inf, np.inf), 0 * REAL, 0)
    for upper in 1.0, np.inf:
        assert np.isfinite(jax.grad(lambda t: jp.firm(REAL, *t).sum())((1.0, upper))).all()


def test_complex_entries_keep_their_phase():
    close(jp.soft([3 + 4j], 1), [2.4 + 3.2j])


def test_thresholds_broadcast_and_map():
    thresholds = np.array([0.0, 0.5, 2.0])
    expected = [pywt.threshold(REAL, t, "soft") for t in thresholds]
    close(jp.soft(REAL, thresholds[:, None]), expected)
    close(jax.jit(jax.vmap(jp.soft, (None, 0)))(REAL, thresholds), expected)
