"""Orthogonal matching pursuit, which gives the search its first support."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._arrays import argmax, matmul, squared
from jaxprox.recovery.models import Squares
from jaxprox.recovery.scores import Goal

_PATIENCE = 8


class _State(NamedTuple):
    support: Array
    basis: Array
    """Orthonormal rows."""
    residuals: Array
    size: Array
    best_size: Array
    best_value: Array


def pursuit(model: Squares, goal: Goal, n_slots: int, first: Array) -> Array:
    """`first` is the column to begin with, if it is one. The ridge plays no part."""
    columns, dtype = model.columns, model.y.dtype
    evidence = model.evidence._replace(noise=None, null_cost=squared(model.y).sum())

    def advance(state: _State) -> _State:
        products = columns.products(state.residuals)
        gains = products.sum(0) if model.nonnegative else squared(products).sum(0)
        gains = gains.at[state.support].set(-jnp.inf, mode="drop")
        column = jnp.where((state.size == 0) & (first < columns.n), first, argmax(gains))
        new = columns.take(column[None])[:, 0]
        for _ in range(2):
            new -= matmul(matmul(jnp.conj(state.basis), new), state.basis)
        length = jnp.linalg.norm(new)
        new *= jnp.where(length > columns.rounding[column], 1 / length, 0).astype(dtype)
        residuals = state.residuals - matmul(state.residuals, jnp.conj(new))[:, None] * new[None]
        size = state.size + 1
        value = goal.value(evidence, squared(residuals).sum(), model.y_rounding**2, size)
        return _State(
            support=state.support.at[state.size].set(column),
            basis=state.basis.at[state.size].set(new),
            residuals=residuals,
            size=size,
            best_size=jnp.where(value < state.best_value, size, state.best_size),
            best_value=jnp.minimum(value, state.best_value),
        )

    def growing(state: _State) -> Array:
        return (state.size < goal.k) & (state.size < state.best_size + _PATIENCE)

    zero, empty = jnp.int32(0), jnp.full(n_slots, columns.n, jnp.int32)
    value = goal.value(evidence, evidence.null_cost, model.y_rounding**2, zero)
    state = _State(empty, jnp.zeros((n_slots, len(model.y)), dtype), model.y.T, zero, zero, value)
    state = lax.while_loop(growing, advance, state)
    return jnp.where(jnp.arange(n_slots, dtype=jnp.int32) < state.best_size, state.support, empty)
