"""A derivative of any order is right or raises, also inside a user's loop."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprox as jp
from tests.reference import close
from tests.solvers.test_trends import denoising

pytestmark = pytest.mark.usefixtures("unoptimised", "x64")
M, V = np.array([[3, 1], [0.5, -2], [1, 1]]), np.array([3, 1.2, -2])


def loss():
    return jp.LeastSquares(np.eye(2), [3.0, 2.0])


def iterated(s):
    return jp.forward_backward(loss(), lambda x: jp.soft(x, s / 2), np.zeros(2), 0.5).x


IN_A_LOOP = {
    "forward_backward": iterated,
    "minimize": lambda s: jp.minimize(loss(), jp.L1(s)).x,
    "trend": lambda s: jp.minimize(denoising(V), jp.L1(s), transform=jnp.diff).x,
    "Spectral": lambda s: jp.Spectral(jp.L1(0.5)).prox(M + s * M[::-1]),
    "smoothness": lambda s: jp.LeastSquares(M + s * M[::-1], V).smoothness,
    "potential": lambda s: jp.L1(s).potential(s * V),
}


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=pytest.mark.optimised) if name in ("minimize", "trend") else name
        for name in IN_A_LOOP
    ],
)
def test_second_derivatives_inside_a_scan(name):
    def total(s):
        return jax.lax.map(lambda s: (IN_A_LOOP[name](s) ** 2).sum(), s[None]).sum()

    @jax.jit
    def derivatives(s):
        return jax.jvp(jax.value_and_grad(total), (s,), (1.0,))

    h = 1e-3
    before, value, after = (derivatives(0.5 + t)[0][0] for t in (-h, 0, h))
    close(derivatives(0.5)[1][1], (before - 2 * value + after) / h**2, 1e-3, atol=0)
    assert abs(derivatives(0.5)[1][1]) > 1


SEARCHED = {
    "The prox of Lp": lambda s: jp.Lp(s, 0.5).prox(3.0),
    "A root search": lambda s: jp.convert(jnp.tanh, 1.0)(s),
    "The intercept": lambda s: jp.Logistic(M, V > 0, intercept=True).value(s * V[:2]),
}


@pytest.mark.parametrize("name", SEARCHED)
def test_a_search_has_three_derivatives_and_refuses_a_fourth(name):
    def derivative(f):
        return lambda s: jax.jvp(f, (s,), (1.0,))[1]

    second, h = derivative(derivative(SEARCHED[name])), 1e-4
    both = jax.jit(lambda s: jax.jvp(second, (s,), (1.0,)))
    close(both(0.5)[1], (both(0.5 + h)[0] - both(0.5 - h)[0]) / (2 * h), 1e-5, atol=0)
    with pytest.raises(NotImplementedError, match=f"{name}.*up to order 3"):
        jax.eval_shape(derivative(derivative(second)), 0.5)
