"""The paper's results, each as a test."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprox as jp
from tests import reference
from tests.catalogue import ROWS, build
from tests.reference import close

pytestmark = pytest.mark.usefixtures("x64")
X = np.random.default_rng(0).normal(size=(40, 3)) * 1.5


@pytest.mark.parametrize("name", ROWS)
def test_theorem_1_inclusion(name):
    penalty = build(name)
    x = np.concatenate([X[:20], X[20:].round()])
    p, envelope = penalty.prox(x), jp.envelope(penalty)
    assert jp.in_prox(envelope, p, x).all()
    assert not jp.in_prox(envelope, p + 0.01, x).any()
    assert np.all(envelope.value(x) <= penalty.value(x) + 1e-12)


@pytest.mark.parametrize(
    ("penalty", "x", "ends"),
    [
        (jp.L0(2.0), [2.0], [[0.0], [2.0]]),
        (jp.Lp(1.0, 0.5), [1.5], [[0.0], [1.0]]),
        (jp.ROWL([0.0, 2.0]), [3.0, 3.0], [[3.0, 1.0], [1.0, 3.0]]),
        (jp.Spectral(jp.TopK(1)), np.eye(2), [np.diag([1.0, 0]), np.diag([0, 1.0])]),
    ],
)
def test_corollary_1_the_inclusion_is_strict_at_a_jump(penalty, x, ends):
    candidates = np.array([*ends, np.average(ends, 0, [1, 2])])
    assert jp.in_prox(penalty, candidates, x).tolist() == [True, True, False]
    assert jp.in_prox(jp.envelope(penalty), candidates, x).all()


def test_the_ends_of_the_set():
    x = [-2.0, 0.0, 1.0, 2.0, 2.001]
    for penalty in jp.L0(2.0), jp.envelope(jp.L0(2.0)):
        close(jp.prox_interval(penalty, x), [[-2, 0, 0, 0, 2.001], [0, 0, 0, 2, 2.001]], 0)
    close(jp.prox_interval(jp.CappedL1(1.0, 2.0), [2.5]), [[1.5], [2.5]])
    close(*jp.prox_interval(jp.relax(jp.L0(2.0), 1e-3), [1.999, 2.0, 2 / 1.001]))
    with pytest.raises(ValueError, match="elementwise"):
        jp.prox_interval(jp.TopK(1), x)


@pytest.mark.parametrize("name", ["L0", "Lp", "CappedL1", "ROWL", "TopK"])
def test_theorem_2_lipschitz_constant_and_limit(name):
    jacobians = jax.vmap(jax.jacfwd(jp.relax(build(name), 0.5).prox))(X)
    close(np.linalg.norm(jacobians, 2, axis=(1, 2)).max(), 1 + 1 / 0.5)
    close(jp.relax(build(name), 1e-9).prox(X), build(name).prox(X), 1e-8)


def test_l0_gives_mcp_and_firm():
    close(jp.envelope(jp.L0(2.0)).value(X), reference.mcp_value(X, 2.0, 1.0))
    close(jp.relax(jp.L0(2.0), 0.5).prox(X), jp.firm(X, 2 / 1.5, 2))
    close(jp.envelope(jp.L0(0.5)).prox(X, 4.0), jp.hard(X, 2.0))


@pytest.mark.parametrize("name", ["L0", "ROWL"])
def test_proposition_2_the_relaxation_is_onto(name):
    """The envelope's gradient leads back to a point that the relaxation maps to p."""
    relaxed = jp.relax(build(name), 0.5)
    close(relaxed.prox(X + jax.vmap(jax.grad(relaxed.value))(X)), X)


def firm_potential(x, lower=1.0, upper=2.0):
    m = jnp.abs(x)
    ramp = upper * jnp.maximum(m - lower, 0) ** 2 / (2 * (upper - lower))
    return jnp.where(m <= upper, ramp, (m**2 - lower * upper) / 2).sum(-1)


def erowl_potential(x, w=(0.5, 2.0), delta=1.0):
    p = np.array([reference.paper_erowl(v, w, delta)[0] for v in x])
    return (p * (x - p / 2)).sum(-1) - np.array([reference.paper_envelope(v, w) for v in p]) / (
        1 + delta
    )


@pytest.mark.parametrize(
    ("penalty", "potential"),
    [
        (jp.L1(0.7), lambda x: (np.maximum(np.abs(x) - 0.7, 0) ** 2).sum(-1) / 2),
        (jp.relax(jp.L0(2.0), 1.0), firm_potential),
        (jp.relax(jp.ROWL([0.5, 2.0]), 1.0), erowl_potential),
    ],
)
def test_potentials_against_independent_ones(penalty, potential):
    x = X[:, :2]
    close(penalty.potential(x), potential(x))
    slopes = [(potential(x + h) - potential(x - h)) / 2e-6 for h in 1e-6 * np.eye(2)]
    close(penalty.prox(x), np.transpose(slopes), 1e-7)
    close(jax.vmap(jax.grad(penalty.potential))(x), np.transpose(slopes), 1e-7)
    close(jax.vmap(jax.hessian(penalty.potential))(x), jax.vmap(jax.jacfwd(penalty.prox))(x))


@pytest.mark.parametrize(
    "penalty", [jp.relax(build("LogSum"), 0.5), jp.relax(jp.Spectral(jp.TopK(1)), 0.5)]
)
def test_the_potentials_derivative_rule_matches_its_own_values(penalty):
    reference.check_derivatives(penalty.potential, (X.reshape(10, 4, 3), 0.7))
