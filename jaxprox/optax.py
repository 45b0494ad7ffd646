"""A proximal step for optax optimisers."""

from typing import NamedTuple

import chex
import jax.numpy as jnp
import optax
from jax import Array

from jaxprox import _inputs, _linalg
from jaxprox._inputs import NONNEGATIVE, PyTree
from jaxprox.penalties import trees

__all__ = ["ProximalState", "proximal"]


class ProximalState(NamedTuple):
    """The number of updates so far, at which a schedule is read."""

    count: Array  # type: ignore[assignment]


def proximal(
    penalty: PyTree, learning_rate: optax.ScalarOrSchedule
) -> optax.GradientTransformation:
    """Changes the updates so that the parameters land on `prox(params + updates, learning_rate)`.

    Put it last in a chain, and give it the optimiser's own learning rate or schedule. After SGD it
    is `forward_backward` on `loss + penalty`. After Adam, the gradient is rescaled for each
    coordinate but the prox is not, as with AdamW's decay. The result is sparse, but it does not
    minimise `loss + penalty`: the strength competes with a normalised gradient of size about 1.

    Args:
        penalty: A penalty for every array of the parameters, or a pytree of penalties laid out as
            the parameters are, with None for no penalty.
        learning_rate: A number or a schedule. Where it is zero, the prox is skipped.

    Examples:
        >>> optimiser = optax.chain(optax.sgd(0.5), jp.optax.proximal(jp.L1(1.0), 0.5))
        >>> params = jnp.array([2.0, 0.25])
        >>> updates, state = optimiser.update(jnp.zeros(2), optimiser.init(params), params)
        >>> print(optax.apply_updates(params, updates))
        [1.5 0. ]
    """
    trees.listed(penalty)
    if not callable(learning_rate):
        _inputs.checked(learning_rate, "learning_rate", NONNEGATIVE.scalar())

    def init(params: PyTree) -> ProximalState:
        trees.check(penalty, params)
        return ProximalState(jnp.zeros((), jnp.int32))

    def update(
        updates: PyTree, state: ProximalState, params: PyTree = None
    ) -> tuple[PyTree, ProximalState]:
        if params is None:
            raise ValueError("params is needed for a prox; call update(updates, state, params).")
        chex.assert_trees_all_equal_shapes(updates, params)
        rate = learning_rate(state.count) if callable(learning_rate) else learning_rate
        rate = _inputs.parameter(
            rate, "learning_rate", NONNEGATIVE.scalar(), _linalg.tree_dtype(params)
        )

        def land(penalty: PyTree, update: Array, param: Array) -> Array:
            new = trees.prox(
                penalty, param + update.astype(param.dtype), jnp.where(rate == 0, 1, rate)
            )
            return jnp.where(rate == 0, update, (new - param).astype(update.dtype))

        updates = trees.map_penalised(land, lambda update, _: update, penalty, updates, params)
        return updates, ProximalState(optax.safe_increment(state.count))

    return optax.GradientTransformation(init, update)
