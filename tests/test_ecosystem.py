"""Functions with only a reverse rule, modules of equinox and Flax, and `jax.export`."""

import equinox
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxprox as jp
from tests.reference import close

pytestmark = pytest.mark.usefixtures("unoptimised")
ZEROS, LOSS = np.zeros(2, "f"), jp.LeastSquares(np.eye(2, dtype="f"), np.float32([3, 3]))


def doubling(reverse):
    @jax.custom_vjp
    def B(x):
        return 2 * x

    B.defvjp(lambda x: (B(x), None), lambda _, g: (reverse(g),))
    return B


B = doubling(lambda g: 2 * g)


@pytest.mark.long
def test_a_reverse_rule_in_a_smooth_loss():
    def total(s, y):
        loss = jp.Smooth(lambda x: ((B(x) - y) ** 2).sum() / 2)
        return jp.minimize(loss, jp.L1(s), ZEROS).x.sum()

    close(jax.jit(jax.grad(total, (0, 1)))(1.0, 3.0), [-0.5, 1], 1e-4)


def test_a_reverse_rule_as_a_matrix_and_in_a_shrinkage():
    def total(s):
        loss = jp.LeastSquares(B, ZEROS + 3)
        return jp.forward_backward(loss, lambda x: B(jp.soft(x, s / 8)) / 2, ZEROS, 1 / 8).x.sum()

    close(jax.jit(jax.value_and_grad(total))(1.0), [2.5, -0.5], 1e-4)
    clipped = jp.LeastSquares(doubling(lambda g: jnp.clip(2 * g, -1, 1)), ZEROS)
    with pytest.raises(ValueError, match=r"A has a custom_vjp.*jp\.Smooth"):
        clipped.grad(ZEROS)


class Learned(jp.Separable):
    net: equinox.nn.MLP

    def strength(self):
        return 1 + jnp.tanh(self.net(jnp.ones(1))[0])

    def value(self, x):
        return self.strength() * jnp.abs(x).sum(-1)

    def prox(self, x, step=1.0):
        return jp.soft(x, step * self.strength())


def test_a_module_as_a_field_of_a_penalty():
    penalty = Learned(equinox.nn.MLP(1, 1, 4, 1, key=jax.random.key(0)))
    close(jp.minimize(LOSS, penalty).x, 3 - penalty.strength(), 1e-5)
    slopes = jax.jit(jax.grad(lambda p: p.prox(ZEROS + 3).sum()))(penalty)
    close(slopes.net.layers[-1].bias, -2 * (1 - (penalty.strength() - 1) ** 2), 1e-5)
    again = equinox.combine(*equinox.partition(penalty, equinox.is_array))
    assert again.net.activation is penalty.net.activation


def test_penalties_laid_out_by_the_state_of_a_flax_model():
    # Flax 0.12.12 imports a private name that JAX 0.12.2 no longer has. The oldest JAX runs this.
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)
    model = nnx.Linear(2, 2, rngs=nnx.Rngs(0))
    state = nnx.state(model, nnx.Param)
    penalty = jax.tree.map(lambda a: jp.L1(0.25) if a.ndim > 1 else None, state)
    chain = optax.chain(optax.sgd(0.5), jp.optax.proximal(penalty, 0.5))
    expected = jp.soft(model.kernel[...] - 0.5, 0.125)
    slopes = nnx.grad(lambda m: m(jnp.ones(2)).sum())(model)
    nnx.Optimizer(model, chain, wrt=nnx.Param).update(model, slopes)
    close(model.kernel[...], expected, 1e-6)
    close(model.bias[...], -0.5)


def reloaded(function, *arguments):
    exported = jax.export.export(jax.jit(function))(*arguments)
    return jax.export.deserialize(exported.serialize()).call


def test_an_exported_solver_takes_a_penalty_and_returns_a_solution():
    def solve(penalty):
        return jp.forward_backward(LOSS, penalty.prox, ZEROS, 1.0, max_steps=9, tol=0)

    fit = reloaded(solve, jp.Flat(jp.L1(0.5)))(jp.Flat(jp.L1(1.0)))
    close(fit.x, 2)
    assert fit.message == solve(jp.Flat(jp.L1(1.0))).message


def test_operators_on_single_entries_export_at_any_shape():
    def operators(x):
        penalties = jp.MCP(1.0, 3.0), jp.relax(jp.L0(1.0), 1.0), jp.Box(0.0, 1.0)
        return jp.soft(x, 1.0), jp.differences(x), [(p.prox(x), p.value(x)) for p in penalties]

    call = reloaded(operators, jax.ShapeDtypeStruct(jax.export.symbolic_shape("m, n"), np.float32))
    x = np.float32(np.arange(6).reshape(2, 3) / 2)
    jax.tree.map(lambda a, b: close(a, b, 1e-6), call(x), jax.jit(operators)(x))
