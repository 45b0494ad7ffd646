import equinox
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxprox as jp
from tests.reference import close, gaussian

pytestmark = pytest.mark.usefixtures("x64")
A, Y, _ = gaussian(0, 12, 6)
PARAMS = {"w": np.array([2.0, 0.25]), "b": np.array([0.25])}


def train(optimiser, loss, params, count):
    def advance(carry, _):
        params, state = carry
        updates, state = optimiser.update(jax.grad(loss)(params), state, params)
        return (optax.apply_updates(params, updates), state), None

    return jax.lax.scan(advance, (params, optimiser.init(params)), length=count)[0][0]


def flat(_):
    return 0.0


def test_with_sgd_it_is_forward_backward():
    loss, penalty = jp.LeastSquares(A, Y), jp.relax(jp.TopK(2), 0.5)
    optimiser = optax.chain(optax.sgd(0.02), jp.optax.proximal(penalty, 0.02))
    expected = jp.forward_backward(
        loss, lambda x: penalty.prox(x, 0.02), np.zeros(6), 0.02, max_steps=15, tol=0
    )
    close(train(optimiser, loss.value, jnp.zeros(6), 15), expected.x)


def test_a_schedule_that_starts_at_zero():
    schedule = optax.linear_schedule(0.0, 0.5, 2)
    optimiser = optax.chain(optax.sgd(schedule), jp.optax.proximal(jp.L1(1.0), schedule))
    close(train(optimiser, flat, PARAMS, 3)["w"], [2 - 0.25 - 0.5, 0])


@pytest.mark.parametrize(
    "proximal",
    [
        optax.masked(jp.optax.proximal(jp.L1(1.0), 0.5), {"w": True, "b": False}),
        jp.optax.proximal({"w": jp.L1(1.0), "b": None}, 0.5),
    ],
)
def test_some_parameters_can_be_left_alone(proximal):
    params = train(optax.chain(optax.sgd(0.5), proximal), flat, PARAMS, 1)
    close([*params["w"], *params["b"]], [1.5, 0, 0.25], 0)


@jax.numpy_dtype_promotion("standard")  # optax itself needs it here.
def test_inject_hyperparams_shares_one_rate():
    def build(learning_rate, strength):
        return optax.chain(
            optax.sgd(learning_rate), jp.optax.proximal(jp.L1(strength), learning_rate)
        )

    optimiser = optax.inject_hyperparams(build)(optax.linear_schedule(0.5, 0.25, 1), 2.0)
    close(train(optimiser, flat, PARAMS, 2)["w"], [0.5, 0])
    direct = optax.inject_hyperparams(jp.optax.proximal)(jp.L1(2.0), 0.5)
    close(train(direct, flat, PARAMS, 1)["w"], [1, 0])


@jax.numpy_dtype_promotion("standard")  # optax itself needs it here.
def test_with_adam_zeros_are_exact():
    optimiser = optax.chain(optax.adam(0.05), jp.optax.proximal(jp.TopK(3), 0.05))
    params = train(optimiser, jp.LeastSquares(A, Y).value, jnp.zeros(6), 50)
    assert np.count_nonzero(params) == 3


def test_a_schedule_of_one_budget_across_layers():
    params = {"a": np.array([5.0, 1.0, 4.0]), "b": np.array([[2.0], [3.0]]), "bias": np.array(0.5)}
    budget = jp.optax.proximal(lambda count: jp.Flat(jp.TopK(4 - count)), 1.0)
    optimiser = optax.masked(budget, {"a": True, "b": True, "bias": False})
    for count, kept in (1, [5, 0, 4, 2, 3, 0.5]), (3, [5, 0, 4, 0, 0, 0.5]):
        close(np.hstack([*map(np.ravel, train(optimiser, flat, params, count).values())]), kept, 0)


@pytest.mark.parametrize("kinds", [("float32", "bfloat16"), ("bfloat16", "float32")])
@jax.numpy_dtype_promotion("standard")  # optax itself needs it here.
def test_zeros_and_bounds_are_exact_in_mixed_precision(kinds):
    params, updates = (jnp.asarray(a, k) for a, k in zip(A.reshape(2, -1), kinds, strict=True))

    def landed(penalty, params):
        step = jp.optax.proximal(penalty, 1.0)
        return optax.apply_updates(params, step.update(updates, step.init(params), params)[0])

    assert np.count_nonzero(landed(jp.TopK(3), params)) == 3
    assert np.count_nonzero(landed(jp.L1(9.0), params)) == 0
    box = jp.Box(-0.0137, 0.0137)
    assert box.value(landed(box, box.prox(params))) == 0


@jax.numpy_dtype_promotion("standard")
def test_the_conventions_of_adamw():
    optimiser = optax.chain(optax.adam(0.1), jp.optax.proximal({"w": jp.TopK(1), "b": None}, 0.1))
    state = optimiser.init(jax.eval_shape(lambda: PARAMS))
    ones = optax.tree_map_params(optimiser, jnp.ones_like, state)
    assert (ones[0][0].mu["w"].tolist(), ones[1].count) == ([1, 1], 0)

    model = equinox.nn.MLP(3, 2, 4, 1, key=jax.random.key(0))
    gradient = equinox.filter_grad(lambda model: model(jnp.ones(3)).sum())(model)
    each = jax.tree.map(lambda a: jp.TopK(1) if np.ndim(a) == 2 else None, model)
    for penalty, nonzeros in (jp.Flat(jp.TopK(5)), 5), (each, 12):
        step = jp.optax.proximal(penalty, 1.0)
        new = equinox.apply_updates(model, step.update(gradient, step.init(model), model)[0])
        arrays = jax.tree.leaves(equinox.filter(new, equinox.is_array))
        assert sum(map(np.count_nonzero, arrays)) == nonzeros


@pytest.mark.usefixtures("unoptimised")
@pytest.mark.parametrize("relaxed", [False, True])
@jax.numpy_dtype_promotion("standard")
def test_top_k_sees_one_rounding_of_its_input(relaxed):
    """Unoptimised, XLA computes Adam's step again in each kernel, and rounds it differently."""
    params, gradient, mean = np.float32(np.random.default_rng(0).normal(size=(3, 2048, 64)))
    params, pattern = params / 50, jp.Blocks(jp.TopK(2), 4, axis=0)
    adam, penalty = optax.adam(0.01), jp.relax(pattern, 1.0) if relaxed else pattern
    optimiser = optax.chain(adam, jp.optax.proximal(penalty, 1.0))
    state = optax.tree.set(optimiser.init(params), mu=mean, nu=mean**2 + 1)

    def step(_, carry):
        params, state, gradient = carry
        updates, state = optimiser.update(gradient * params, state, params)
        return optax.apply_updates(params, updates), state, gradient

    run = jax.jit(lambda n, *carry: jax.lax.fori_loop(0, n, step, carry)[0])
    got = run(1, params, state, gradient)
    half = params + jax.jit(adam.update)(gradient * params, state[0])[0]
    close(got, penalty.prox(np.asarray(half)), 0, atol=1e-6)
