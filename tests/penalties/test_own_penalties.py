import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprox as jp
from tests.catalogue import OwnL0
from tests.reference import check_derivatives, close

pytestmark = pytest.mark.usefixtures("x64")


def test_a_parameter_for_each_entry():
    x, strength = np.linspace(-3, 3, 12), np.linspace(0.5, 4, 12)
    own, built_in = (jp.relax(kind(strength), 1.0) for kind in (OwnL0, jp.L0))
    close(own.prox(x), built_in.prox(x))
    close(own.value(x), built_in.value(x))
    check_derivatives(lambda s: jp.relax(OwnL0(s), 1.0).prox(x), (strength,))


def test_a_constraint_that_is_not_even():
    class Binary(jp.Separable):
        def value(self, x):
            return jnp.where((x == 0) | (x == 1), 0.0, jnp.inf).sum(-1)

        def prox(self, x, step=1.0):
            return (x > 0.5).astype(x.dtype)

    x = np.linspace(-1, 2, 13)
    close(jp.relax(Binary(), 1.0).prox(x), np.clip(2 * x - 0.5, 0, 1))
    close(
        jp.envelope(Binary()).value(x[:, None]),
        np.where((x >= 0) & (x <= 1), x * (1 - x) / 2, np.inf),
    )


def test_subclasses_are_immutable_pytrees_however_they_are_written():
    class ByHand(OwnL0):
        def __init__(self, strength, label, count):
            self.strength, self.label, self.count = strength, label, count

    @dataclasses.dataclass(frozen=True)
    class Decorated(jp.Separable):
        strength: float
        value, prox = OwnL0.value, OwnL0.prox

    for penalty in ByHand(2.0, "mine", 3), Decorated(2.0), OwnL0(2.0), jp.L0(2):
        assert jax.tree.leaves(penalty) == [2.0]
        assert jax.tree.structure(jax.tree.map(lambda _: 0, penalty)) == jax.tree.structure(penalty)
        close(jp.relax(penalty, 1.0).prox([1.5]), [1])
        with pytest.raises(AttributeError):
            penalty.strength = 1.0


@pytest.mark.parametrize(
    ("kind", "second"), [(jp.Lp, (0.02, 0.98)), (jp.CappedL1, (1e-2, 30)), (jp.LogSum, (1e-2, 30))]
)
def test_closed_relaxations_match_the_root_search_that_a_subclass_gets(kind, second):
    class Rewritten(kind):
        def prox(self, x, step=1.0):
            return super().prox(x, step)

    rng = np.random.default_rng(0)
    numbers = [np.exp(rng.uniform(*np.log(ends), 5000)) for ends in ((1e-2, 100), second)]
    numbers[0][:10] = 0
    x = rng.normal(size=5000) * (0.1 + numbers[0] ** 0.5)

    @jax.jit
    def both(penalty, x, delta):
        return jp.relax(penalty, delta).prox(x), jp.envelope(penalty).value(x)

    for delta in 0.01, 1.0, 50.0:
        expected = both(Rewritten(*numbers), x, delta)
        jax.tree.map(close, both(kind(*numbers), x, delta), expected)
        single = both(kind(*numbers), np.float32(x), delta)[0]
        close(single, expected[0], 0, atol=2e-5 * (1 + 1 / delta))
    gradient = jax.grad(lambda p: sum(a.sum() for a in both(p, x, 1.0)))(kind(*numbers))
    assert all(np.isfinite(g).all() for g in jax.tree.leaves(gradient))


def moved(kind, *parameters):
    """A built-in penalty whose subclass moves it along every axis by one."""

    class Moved(kind):
        def value(self, x):
            return super().value(x - 1)

        def prox(self, x, step=1.0):
            return super().prox(x - 1, step) + 1

    return Moved(*parameters)


@pytest.mark.usefixtures("unoptimised")
@pytest.mark.parametrize(
    ("kind", "parameters"),
    [
        (jp.L0, [np.array([0.5, 2.0, 1.0])]),
        (jp.MCP, [1.0, 0.5]),
        (jp.SCAD, [1.0, 3.7]),
        (jp.Lp, [1.0, 0.5]),
        (jp.TopK, [1]),
        (jp.ROWL, [[0.0, 0.5, 2.0]]),
    ],
)
@pytest.mark.broad(keep_every=3)
def test_a_rewritten_built_in_loses_its_closed_forms(kind, parameters):
    x = 2 * np.random.default_rng(0).normal(size=(200, 3))
    own, built_in = (jp.relax(p, 1.0) for p in (moved(kind, *parameters), kind(*parameters)))
    close(own.prox(x + 1) - 1, built_in.prox(x), 1e-8)
    close(own.value(x + 1), built_in.value(x), 1e-8)


def test_a_subclass_that_only_passes_its_prox_on_is_relaxed_at_any_size():
    class Wrapped(jp.TopK):
        def prox(self, x, step=1.0):
            return super().prox(x, step)

    x = np.random.default_rng(0).normal(size=100)
    close(jp.relax(Wrapped(5), 1.0).prox(x), jp.relax(jp.TopK(5), 1.0).prox(x))


@pytest.mark.usefixtures("unoptimised")
def test_minimize_follows_a_rewritten_constraint():
    y = np.array([1.5, 5.0, -1.0])
    fit = jp.minimize(jp.LeastSquares(np.eye(3), y), moved(jp.TopK, 1), np.ones(3))
    close(fit.x, [1.0, 5.0, 1.0], 1e-8)
