"""Applies penalties to pytrees of arrays."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox import _linalg
from jaxprox._inputs import PyTree
from jaxprox.penalties.base import Penalty, require_penalty


def _is_entry(node: PyTree) -> bool:
    return node is None or isinstance(node, Penalty)


def listed(penalties: PyTree) -> list[Penalty]:
    """The penalties in a pytree of penalties and None. Raises if it holds anything else."""
    found = [p for p in jax.tree.leaves(penalties, is_leaf=_is_entry) if p is not None]
    for penalty in found:
        require_penalty(penalty)
    return found


def map_penalised(
    fn: Callable[..., Array], otherwise: Callable[..., Array], penalties: PyTree, *trees: PyTree
) -> PyTree:
    """`fn(penalty, *leaves)` on the leaves under a penalty, `otherwise(*leaves)` under None."""

    def under(penalty: Penalty | None, *subtrees: PyTree) -> PyTree:
        return jax.tree.map(otherwise if penalty is None else lambda *a: fn(penalty, *a), *subtrees)

    try:
        jax.tree.map(lambda *_: None, penalties, trees[0], is_leaf=_is_entry)
    except ValueError as error:
        raise ValueError(
            "penalty must be one penalty, or a pytree of penalties and None laid out as the "
            f"unknown is, which is {jax.tree.structure(trees[0])}."
        ) from error
    return jax.tree.map(under, penalties, *trees, is_leaf=_is_entry)


def prox(penalties: PyTree, x: PyTree, step: Array) -> PyTree:
    def one(penalty: Penalty, leaf: Array) -> Array:
        out = penalty.prox(leaf, step)
        if out.shape != leaf.shape:
            raise ValueError(
                f"penalty turns the unknown's shape {leaf.shape} into {out.shape}; to sweep its "
                "parameters, use jax.vmap or jp.path."
            )
        return out.astype(leaf.dtype)

    return map_penalised(one, lambda leaf: leaf, penalties, x)


def weak_convexity(penalties: PyTree, dtype: jnp.dtype) -> Array:
    etas = [jnp.asarray(p.weak_convexity).astype(dtype) for p in listed(penalties)]
    return jnp.stack([jnp.zeros((), dtype), *etas]).max()


def check(penalties: PyTree, x: PyTree) -> None:
    """Raises unless the penalties fit `x`. Call it while their parameters are still concrete."""
    listed(penalties)

    def one(penalty: Penalty, leaf: Array) -> Array:
        penalty._check(leaf)
        return leaf

    map_penalised(one, lambda leaf: leaf, penalties, x)


def prox_error_bound(penalties: PyTree, x: PyTree, step: Array) -> Array:
    def one(penalty: Penalty, leaf: Array) -> Array:
        return penalty.prox_error_bound(leaf, step).astype(step.dtype)

    return _linalg.norm(map_penalised(one, lambda _: jnp.zeros_like(step), penalties, x))
