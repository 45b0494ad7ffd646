"""A proximal step for optax optimisers."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxprox import _arrays, _inputs
from jaxprox._inputs import PyTree
from jaxprox._ranges import NONNEGATIVE
from jaxprox.penalties import trees
from jaxprox.penalties.base import Penalty

__all__ = ["ProximalState", "proximal"]

_ROUNDING = 2.0**-22


class ProximalState(NamedTuple):
    """The number of updates so far, at which a schedule is read."""

    count: Array  # type: ignore[assignment]


jax.export.register_namedtuple_serialization(ProximalState, serialized_name="jaxprox.ProximalState")


def proximal(
    penalty: PyTree | Callable[[Array], PyTree], learning_rate: optax.ScalarOrSchedule
) -> optax.GradientTransformation:
    """Changes the updates so that the parameters land on `prox(params + updates, learning_rate)`.

    Put it last in a chain, and give it the optimiser's own learning rate or schedule. A wrapper
    that skips updates, such as `MultiSteps`, goes around that whole chain. After SGD it is
    `forward_backward` on `loss + penalty`. After Adam, the gradient is rescaled for each
    coordinate but the prox is not, as with AdamW's decay. The result is sparse, but it does not
    minimise `loss + penalty`: the strength competes with a normalised gradient of size about 1.

    The rate also rescales a relaxation: `relax(f, delta)` acts with the delta
    `(1 + delta) / learning_rate - 1`. To apply it at delta itself, pass a rate of 1.

    Args:
        penalty: A penalty for each array of the parameters, `Flat(penalty)` for all of them as one
            vector, or a pytree of these laid out as the parameters are, with None for no penalty.
            Or a schedule: a function from the number of updates so far to any of those.
        learning_rate: A number or a schedule. Where it is zero, the prox is skipped.

    Examples:
        >>> optimiser = optax.chain(optax.sgd(0.5), jp.optax.proximal(jp.L1(1.0), 0.5))
        >>> params = jnp.array([2.0, 0.25])
        >>> updates, state = optimiser.update(jnp.zeros(2), optimiser.init(params), params)
        >>> print(optax.apply_updates(params, updates))
        [1.5 0. ]
    """
    if not _is_schedule(penalty):
        trees.listed(penalty)
    if not callable(learning_rate):
        _inputs.checked(learning_rate, "learning_rate", NONNEGATIVE.scalar())

    def checked_at(count: Array, params: PyTree) -> PyTree:
        now = _read(penalty, count) if _is_schedule(penalty) else penalty
        now = _without_variables(now)
        trees.check(now, params)
        return now

    def init(params: PyTree) -> ProximalState:
        state, arrays = ProximalState(jnp.zeros((), jnp.int32)), jax.tree.map(_stand_in, params)
        # optax.tree_map_params calls this with a placeholder that has no leaves.
        if jax.tree.leaves(arrays):
            checked_at(state.count, arrays)
        return state

    def update(
        updates: PyTree, state: ProximalState, params: PyTree = None
    ) -> tuple[PyTree, ProximalState]:
        if params is None:
            raise ValueError("params is needed for a prox; call update(updates, state, params).")
        params = jax.tree.map(_if_trained, updates, params, is_leaf=_is_none)
        moves = jax.tree.map(
            lambda p, u: None if p is None else u, params, updates, is_leaf=_is_none
        )
        chex.assert_trees_all_equal_shapes(moves, params)
        rate = _read(learning_rate, state.count) if callable(learning_rate) else learning_rate
        rate = _inputs.parameter(
            rate, "learning_rate", NONNEGATIVE.scalar(), _arrays.tree_dtype(params)
        )

        def land(penalty: Penalty, moves: PyTree, params: PyTree) -> PyTree:
            half = jax.tree.map(lambda p, u: p + u.astype(p.dtype), params, moves)
            new = trees.prox(penalty, half, jnp.where(rate == 0, 1, rate))
            return jax.tree.map(functools.partial(_move, rate == 0), moves, params, new)

        now = checked_at(state.count, params)
        moves = trees.map_penalised(land, lambda move, _: move, now, moves, params)
        updates = jax.tree.map(lambda m, u: u if m is None else m, moves, updates, is_leaf=_is_none)
        return updates, ProximalState(optax.safe_increment(state.count))

    return optax.GradientTransformation(init, update)


def _read(schedule: Callable[[Array], PyTree], count: Array) -> PyTree:
    """A schedule that starts high rounds by more than a parameter's range allows for."""
    now = schedule(count)
    if not _inputs.is_traced(count):
        return now

    def mended(a: Any, first: Any) -> Any:
        if not (_inputs.is_traced(a) and jnp.issubdtype(a.dtype, jnp.floating)):
            return a
        return jnp.where((a < 0) & (a >= -_ROUNDING * first), 0, a)

    return jax.tree.map(mended, now, schedule(jnp.zeros_like(count)))


def _without_variables(penalty: PyTree) -> PyTree:
    """`nnx.state` wraps each leaf in a variable, which `nnx.Optimizer` takes off the parameters."""

    def is_variable(node: Any) -> bool:
        return hasattr(type(node), "get_metadata") and hasattr(type(node), "get_value")

    return jax.tree.map(
        lambda node: node.get_value() if is_variable(node) else node,
        penalty,
        is_leaf=lambda node: isinstance(node, Penalty) or is_variable(node),
    )


def _is_schedule(penalty: Any) -> bool:
    """A model with penalties in place of its arrays can be called too."""
    function = jax.tree_util.all_leaves([penalty]) or isinstance(penalty, jax.tree_util.Partial)
    return function and callable(penalty) and not isinstance(penalty, type)


def _is_none(node: Any) -> bool:
    return node is None


def _stand_in(leaf: Any) -> np.ndarray | None:
    """Zeros for a trainable array or its `ShapeDtypeStruct`."""
    if not (hasattr(leaf, "shape") and jnp.issubdtype(leaf.dtype, jnp.inexact)):
        return None
    return _inputs.zeros_like(leaf)


def _if_trained(update: Any, param: Any) -> Array | None:
    """A model may hold functions and integers, which have no update."""
    if update is None or not jnp.issubdtype(jnp.result_type(param), jnp.inexact):
        return None
    return jnp.asarray(param)


def _move(skipped: Array, update: Array, param: Array, new: Array) -> Array:
    """In a dtype that holds the parameter, or a zero would not be reached exactly."""
    with jax.numpy_dtype_promotion("standard"):
        dtype = jnp.result_type(update, param)
    move = new.astype(dtype) - param.astype(dtype)
    if not jnp.iscomplexobj(move):  # Rounding must not carry it past a bound.
        landed = (param.astype(dtype) + move).astype(new.dtype)
        past = jnp.sign(landed - new).astype(dtype) * move > 0
        move = jnp.where(past, move * (1 - float(jnp.finfo(dtype).eps)), move)
    return jnp.where(skipped, jnp.asarray(update).astype(dtype), move)
