"""Second derivatives are right or refused, and the subgradient at zero is the shortest."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprox as jp
from tests.catalogue import OwnL0, OwnROWL
from tests.reference import close

pytestmark = pytest.mark.usefixtures("x64", "unoptimised")
X = np.random.default_rng(0).normal(size=(6, 3))


class Grid(jp.Separable):
    """A constraint that moves with its parameter."""

    width: float

    def value(self, x):
        return jnp.where(jnp.isclose(x, self.prox(x)), 0.0, jnp.inf).sum(-1)

    def prox(self, x, step=1.0):
        return self.width * jnp.round(x / self.width)


class OwnLp(jp.Lp):
    def value(self, x):
        return (self.strength * jnp.abs(x) ** self.p).sum(-1)


def repeated(x, s):
    return jax.lax.scan(lambda x, _: (jp.convert(lambda u: u**3, s)(x), None), x, length=2)[0]


MAPS = {
    "Lp": lambda x, s: jp.relax(jp.Lp(s, 0.5), s).prox(x),
    "LogSum": lambda x, s: jp.relax(jp.LogSum(s, 0.3), s).prox(x),
    "own Lp": lambda x, s: jp.relax(OwnLp(s, 0.5), s).prox(x),
    "own constraint": lambda x, s: jp.relax(Grid(s), s).prox(x),
    "own envelope": lambda x, s: jp.envelope(OwnL0(s)).value(x),
    "convert in a scan": repeated,
    "erowl": lambda x, s: jp.erowl(x, s * jnp.array([0.2, 0.9, 1.7]), s),
    "Spectral": lambda x, s: jp.relax(jp.Spectral(jp.TrimmedL1(1, s)), s).prox(x),
    "potential": lambda x, s: jp.Grouped(jp.MCP(s, 3.0)).potential(x),
}


@pytest.mark.parametrize("name", MAPS)
@pytest.mark.broad(keep_every=3)
def test_second_derivatives_match_differences(name):
    rng, h = np.random.default_rng(1), 1e-6
    point, move = np.append(X, 0.6), rng.normal(size=X.size + 1)

    def total(v):
        return jnp.sin(MAPS[name](v[:-1].reshape(X.shape), v[-1])).sum()

    both = jax.jit(lambda v: jax.jvp(jax.value_and_grad(total), (v,), (move,)))
    (_, gradient), (_, second) = both(point)
    ahead, behind = both(point + h * move)[0], both(point - h * move)[0]
    close(gradient @ move, (ahead[0] - behind[0]) / (2 * h), 1e-6)
    close(second, (ahead[1] - behind[1]) / (2 * h), 1e-6)


def test_the_second_derivative_of_a_converted_cube():
    """With u + u^3 = 2 x, the result is 2 x - u."""
    u = np.roots([1, 0, 1, -1.4])[-1].real
    close(jax.hessian(jp.convert(lambda u: u**3, 1.0))(0.7), 24 * u / (1 + 3 * u**2) ** 3)


def test_a_second_derivative_that_is_not_known_is_refused():
    own, x = jp.relax(OwnROWL(np.array([0.0, 2.0])), 1.0), np.array([3.0, 2.5])
    for f, at in (own.prox, x), (lambda t: jp.convert(lambda u: jp.hard(u, t**2), 1.0)(1.5), 1.4):
        with pytest.raises(NotImplementedError, match="first derivatives only"):
            jax.eval_shape(jax.hessian(f), at)
    assert jax.eval_shape(jax.hessian(own.potential), x).shape == (2, 2)


def test_the_subgradient_at_zero_is_zero():
    vector = [jp.L1(1.0), jp.SCAD(1.0, 3.0), jp.ROWL([1.0, 2.0]), jp.TrimmedL1(1, 1.0)]
    vector += [jp.relax(f, 1.0) for f in (jp.L0(1.0), jp.CappedL1(1.0, 0.1), OwnL0(1.0), vector[2])]
    penalties = [*vector, jp.Grouped(vector[0]), jp.Spectral(vector[0])]
    slopes = jax.jit(jax.jacrev(lambda x: [p.value(x).sum() for p in penalties]))(np.zeros((2, 2)))
    close(slopes, 0, 0)
