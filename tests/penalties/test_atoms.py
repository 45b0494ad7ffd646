"""The relaxation of a user's own penalty on vectors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprox as jp
from tests.catalogue import OwnROWL
from tests.reference import close, paper_erowl

pytestmark = pytest.mark.usefixtures("x64")


class Sphere(jp.Penalty):
    """The manual's example. Its prox is NaN at zero, which is where the search must end."""

    radius: float

    def value(self, x):
        return jnp.where(jnp.isclose(jnp.linalg.norm(x, axis=-1), self.radius), 0.0, jnp.inf)

    def prox(self, x, step=1.0):
        return self.radius * x / jnp.linalg.norm(x, axis=-1, keepdims=True)


class TopOne(jp.Penalty):
    def value(self, x):
        return jnp.where((x != 0).sum(-1) <= 1, 0.0, jnp.inf)

    def prox(self, x, step=1.0):
        return x * jax.nn.one_hot(jnp.argmax(jnp.abs(x), -1), x.shape[-1], dtype=x.dtype)


def onto_ball(x, delta):
    return x / np.maximum(delta / (1 + delta), np.linalg.norm(x, axis=-1, keepdims=True))


KNOWN = {
    "sphere": (Sphere(1.0), onto_ball),
    "top 1": (TopOne(), lambda x, delta: jp.relax(jp.TopK(1), delta).prox(x)),
    "ROWL": (
        OwnROWL(np.array([0.1, 2.0])),
        lambda x, delta: [paper_erowl(v, (0.1, 2.0), delta)[0] for v in x],
    ),
}


@pytest.mark.parametrize(
    "name", ["sphere", *(pytest.param(n, marks=pytest.mark.long) for n in ("top 1", "ROWL"))]
)
def test_every_one_of_many_points_is_right(name):
    rng, (penalty, exact) = np.random.default_rng(0), KNOWN[name]
    for delta in 0.05, 1.0, 3.0, 0.3:
        x = rng.normal(size=(5000, 2)) * 10 ** rng.uniform(-2, 0.7, (5000, 1))
        x[:4] = [-0.34405635028712345, 0.010782370216250968], [0, 0], [1, 1], [0.25, 0]
        close(jp.relax(penalty, delta).prox(x), exact(x, delta), 0, atol=1e-9)


@pytest.mark.long
@jax.enable_x64(False)
def test_the_result_is_continuous_in_float32():
    report = jp.checks.mol_grad(jax.random.key(0), jp.relax(TopOne(), 1.0).prox, 3, n_samples=96)
    assert report.passed, report
    close(report.beta, 0.5, 0.01)


def test_a_constraint_that_moves_and_the_edge_of_the_domain():
    """Inside the ball, the envelope is (radius^2 - |x|^2) / 2."""

    @jax.jit
    def both(radius):
        return jax.jvp(lambda r: jp.envelope(Sphere(r)).value(x), (radius,), (1.0,))

    x = np.array([[0.0, 0.0], [0.3, -0.4], [2.0, 1.0]])
    value, slope = both(2.0)
    close(value, [2, 1.875, np.inf], 1e-6)
    close(slope[:2], [2, 2], 1e-6)


def test_a_search_that_fails_gives_nan():
    class Rotation(TopOne):
        """It is the prox of nothing."""

        def value(self, x):
            return jnp.zeros(x.shape[:-1])

        def prox(self, x, step=1.0):
            return jnp.where(x[..., :1] > 50, jnp.nan, x[..., ::-1] * jnp.array([3.0, -3.0]))

    relaxed, x = jp.relax(Rotation(), 1.0), np.array([[1.0, 2.0], [1e3, 0.0], [np.nan, 0.0]])
    p, bound = jax.jit(jax.vmap(lambda x: (relaxed.prox(x), relaxed.prox_error_bound(x))))(x)
    assert np.isnan(p).all()
    assert np.isinf(bound).all()
    with pytest.raises(ValueError, match="atom method stops at 64"):
        relaxed.prox(np.ones(65))


@pytest.mark.usefixtures("unoptimised")
@pytest.mark.long
@pytest.mark.parametrize(
    ("n", "dtype", "most"),
    [
        (20, float, 1e-5),
        (6, np.float32, 3e-2),
        (3, complex, 1e-5),
    ],
)
def test_atoms_rediscover_erowl_within_their_bound(n, dtype, most):
    rng = np.random.default_rng(n)
    x = rng.normal(size=(12, n)) * 1.5
    x, w = (
        (x + 1j * x[::-1] if dtype is complex else x).astype(dtype),
        np.sort(rng.uniform(0, 2, n)),
    )
    for delta in 0.3, 3.0:
        relaxed = jp.relax(OwnROWL(w), delta)
        p, bound = relaxed.prox(x), relaxed.prox_error_bound(x)
        exact = jp.erowl(x.astype(np.promote_types(dtype, float)), w, delta)
        assert p.dtype == x.dtype
        assert np.all(
            np.linalg.norm(np.asarray(p) - np.asarray(exact), axis=-1) <= np.asarray(bound)
        )
        assert np.all(np.asarray(bound) < most)


@pytest.mark.usefixtures("unoptimised")
def test_atoms_give_the_envelope_and_every_derivative():
    rng = np.random.default_rng(0)
    x, w, mix = (
        rng.normal(size=(12, 4)) * 1.5,
        np.array([0.1, 0.5, 1.2, 2.0]),
        rng.normal(size=(12, 4)),
    )

    def results(kind):
        def prox(x, w, delta):
            return (mix * jp.relax(kind(w), delta).prox(x)).sum()

        def value(x, w):
            return jp.envelope(kind(w)).value(x).sum()

        return jax.tree.leaves(
            [
                jax.jit(jax.value_and_grad(prox, (0, 1, 2)))(x, w, 0.8),
                jax.jit(jax.value_and_grad(value, (0, 1)))(x, w),
            ]
        )

    for found, exact in zip(results(OwnROWL), results(jp.ROWL), strict=True):
        close(found, exact, 1e-4)
