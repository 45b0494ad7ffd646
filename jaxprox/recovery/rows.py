"""How many independent observations a table holds."""

import functools
import operator
from typing import Any

import numpy as np
from jax import Array

from jaxprox._arrays import (
    namespace,
    scrambled,
)
from jaxprox._bits import float_bits
from jaxprox._jax.phases import when
from jaxprox.linalg.matrices import Dense, Matrix


def are_counts(weights: Array | np.ndarray) -> Array:
    return (weights == weights.round()).all()


def counted(weights: Array) -> Array:
    """Whole weights count a row that many times. Other weights are relative."""
    whole = are_counts(weights)
    return namespace(weights).where(whole, weights.sum(), (weights > 0).sum().astype(weights.dtype))


def weight_of_noise(weights: Array, slopes: Array) -> Array:
    """The variance of a likelihood's score, over its curvature, from each row's weighted slope.

    Weights that are no counts cannot make a label more certain, so a heavy row is only noisier.
    """
    xp, unit = namespace(weights), weights.max()
    squares = (slopes / unit) ** 2
    ratio = unit * squares.sum() / (squares / xp.where(weights > 0, weights / unit, 1)).sum()
    return xp.where(are_counts(weights) | ~(ratio > 0), 1, ratio)


def observations(A: Matrix, y: Array, weights: Array, n_parameters: Array) -> Array:
    """Repeated rows count once if the parameters could fit the distinct rows exactly.

    Such a fit would otherwise pass for a signal with no noise, as it does in a bootstrap sample.
    """
    xp = namespace(weights)
    of_y = _row_hashes(Dense(y), 1, xp)

    def n_distinct(hashes: Array) -> Array:
        hashes = xp.sort(xp.where(weights > 0, hashes << 1 | 1, 0))
        return ((hashes[1:] != hashes[:-1]).sum() + hashes[:1].astype(bool).sum()).astype(np.int32)

    # Rows that differ in y need no look at A.
    distinct = n_distinct(of_y)
    repeats = distinct < (weights > 0).sum(dtype=np.int32)
    distinct = when(repeats, lambda: n_distinct(of_y + _row_hashes(A, 0, xp)), distinct)
    distinct = distinct.astype(weights.dtype)
    return xp.where(distinct <= n_parameters, distinct, counted(weights))


def _row_hashes(A: Matrix, seed: int, xp: Any) -> Array:
    return A.mapped(_bits).times(scrambled(xp.arange(A.shape[1], dtype=np.uint32), seed) | 1)


def _bits(a: Array) -> Array:
    """Mixed, since the low bits of a round number are all zero."""
    if np.iscomplexobj(a):
        return _bits(a.real) + 3 * _bits(a.imag)
    bits = float_bits(a)
    words = [(bits >> shift).astype(np.uint32) for shift in range(0, 8 * a.dtype.itemsize, 32)]
    return functools.reduce(operator.add, (word ^ (word >> 17) for word in words))
