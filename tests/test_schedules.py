"""Schedules that end on the bound of a range, which XLA's optimisations round past."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxprox as jp
from tests.reference import close
from tests.test_optax import train

X = np.float32([3, -1.2, 0.4])
HARD = [3, -1.2, 0]
LIMITS = {
    "threshold": (lambda t: jp.soft(X, t), X),
    "thresholds that meet": (lambda t: jp.firm(X, 1 - 100 * t, 1.0), HARD),
    "strength": (lambda t: jp.MCP(t, 3.0).prox(X), X),
    "gamma": (lambda t: jp.MCP(1.0, t).prox(X), X),
    "factor": (lambda t: (t * jp.L1(1.0)).prox(X), X),
    "step": (lambda t: jp.L1(1.0).prox(X, t), X),
    "delta": (lambda t: jp.relax(jp.TopK(2), t).prox(X), HARD),
    "delta of convert": (lambda t: jp.convert(lambda u: jp.hard(u, 1.0), t)(X), HARD),
    "k": (lambda t: jp.TopK(2 + 100 * t).prox(X), HARD),
    "every entry as k": (lambda t: jp.TopK(3 - 100 * t).prox(X), X),
    "weights": (lambda t: jp.rowl(X, t * np.float32([0, 1, 2])), X),
    "weights that meet": (lambda t: jp.rowl(X, 1 + 10 * t * np.float32([0, 1, 2])), [2, -0.2, 0]),
    "bounds that meet": (lambda t: jp.Box(-t, t).prox(X), 0),
    "power": (lambda t: jp.Lp(0.5, t).prox(X), HARD),
}


@pytest.mark.usefixtures("unoptimised")
@pytest.mark.parametrize("name", LIMITS)
def test_rounding_past_a_bound_gives_the_limit_and_more_gives_nan(name):
    call, limit = jax.jit(LIMITS[name][0]), LIMITS[name][1]
    for t in -4.7e-9, 0.0:
        close(call(t), limit, 1e-4)
    assert np.isnan(call(-1e-3)).all()


@pytest.mark.optimised
def test_training_to_the_end_of_any_linear_schedule():
    def run(start, count):
        rate = optax.linear_schedule(0.1, 0.0, count)
        falling = optax.linear_schedule(start, 0.0, count)
        schedules = [
            (jp.L1(0.01), rate),
            (lambda c: jp.L1(falling(c)), 1e-3 / start),
            (lambda c: jp.relax(jp.TopK(3), falling(c)), 1.0),
        ]
        optimisers = (optax.chain(optax.sgd(rate), jp.optax.proximal(*s)) for s in schedules)
        return [train(o, lambda p: ((p - X) ** 2).sum() / 2, 0 * X, count + 2) for o in optimisers]

    for start, count in (0.1, 1000), (3e4, 1000), (7.0, 300):
        close(jax.jit(run, static_argnums=(0, 1))(start, count), np.tile(X, (3, 1)), 0, atol=0.05)


def test_accumulated_gradients_go_around_the_whole_chain():
    inner = optax.chain(optax.sgd(0.1), jp.optax.proximal(jp.L1(0.25), 0.1))
    with jax.numpy_dtype_promotion("standard"):  # MultiSteps needs it.
        found = train(
            optax.MultiSteps(inner, 4), lambda p: ((p - 1) ** 2).sum() / 2, jnp.zeros(1), 800
        )
    close(found, 0.75, 1e-5)
