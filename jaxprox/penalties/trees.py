"""Applies penalties to pytrees of arrays."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxprox import _arrays
from jaxprox._inputs import PyTree
from jaxprox._jax.tracing import Traced
from jaxprox._jax.versions import versioned
from jaxprox.penalties.base import Penalty, Stage, require_penalty


def _is_entry(node: PyTree) -> bool:
    return node is None or isinstance(node, Penalty)


def listed(penalties: PyTree) -> list[Penalty]:
    """The penalties in a pytree of penalties and None. Raises if it holds anything else."""
    found = [p for p in jax.tree.leaves(penalties, is_leaf=_is_entry) if p is not None]
    for penalty in found:
        require_penalty(penalty)
    return found


def map_penalised(
    fn: Callable[..., PyTree], otherwise: Callable[..., PyTree], penalties: PyTree, *trees: PyTree
) -> PyTree:
    """`fn(penalty, *parts)` under a penalty, and `otherwise(*leaves)` under None.

    A part is one array, or the whole pytree under a penalty that takes it as one vector.
    """

    def under(penalty: Penalty | None, *subtrees: PyTree) -> PyTree:
        if penalty is not None and penalty._takes_trees and jax.tree.leaves(subtrees[0]):
            return fn(penalty, *subtrees)
        return jax.tree.map(otherwise if penalty is None else lambda *a: fn(penalty, *a), *subtrees)

    try:
        jax.tree.map(lambda *_: None, penalties, trees[0], is_leaf=_is_entry)
    except ValueError as error:
        raise ValueError(
            "penalty must be one penalty, or a pytree of penalties and None laid out as what they "
            f"apply to, which is {jax.tree.structure(trees[0])}."
        ) from error
    return jax.tree.map(under, penalties, *trees, is_leaf=_is_entry)


def prox(penalties: PyTree, x: PyTree, step: Array) -> PyTree:
    return map_penalised(lambda p, a: _like(p.prox(a, step), a), lambda a: a, penalties, x)


def scaled_prox(penalties: PyTree, x: PyTree, steps: PyTree) -> PyTree:
    """The prox with a step for each entry. The steps must come from `shared_steps`."""

    def one(penalty: Penalty, part: PyTree, steps: PyTree) -> PyTree:
        return part if _arrays.is_empty(part) else _like(penalty._scaled_prox(part, steps), part)

    return map_penalised(one, lambda leaf, _: leaf, penalties, x, steps)


def shared_steps(penalties: PyTree, steps: PyTree) -> PyTree:
    """Shortens the steps until the entries that a penalty couples have the same one."""
    return map_penalised(
        lambda p, s: s if _arrays.is_empty(s) else p._shared_steps(s), lambda s: s, penalties, steps
    )


def first_stages(penalties: PyTree, steps: PyTree) -> PyTree:
    """For each part, the `Stage` that stands in for its prox at first. `steps` are shared."""

    def one(penalty: Penalty, steps: PyTree) -> Stage:
        if penalty._jumps and not _arrays.is_empty(steps):
            return penalty._first_stage(steps)
        return lambda x, steps, _: scaled_prox(penalty, x, steps)

    return map_penalised(one, lambda _: lambda x, *_: x, penalties, steps)


def _like(out: PyTree, part: PyTree) -> PyTree:
    def leaf(new: Array, old: Array) -> Array:
        if new.shape != old.shape:
            raise ValueError(
                f"penalty turns the unknown's shape {old.shape} into {new.shape}; to sweep its "
                "parameters, use jax.vmap or jp.path."
            )
        return new.astype(old.dtype)

    return jax.tree.map(leaf, out, part)


def value(penalties: PyTree, x: PyTree) -> Array:
    dtype = _arrays.tree_dtype(x)

    def one(penalty: Penalty, part: PyTree) -> Array:
        return jnp.sum(penalty.value(jax.tree.map(jnp.atleast_1d, part))).astype(dtype)

    return sum(
        jax.tree.leaves(map_penalised(one, lambda _: None, penalties, x)), jnp.zeros((), dtype)
    )


def tamed(penalties: PyTree, reach: Array) -> PyTree:
    return jax.tree.map(
        lambda p: p._tamed(reach) if isinstance(p, Penalty) else p, penalties, is_leaf=_is_entry
    )


def weak_convexity(penalties: PyTree, dtype: jnp.dtype) -> Array:
    etas = [jnp.asarray(p.weak_convexity).astype(dtype) for p in listed(penalties)]
    return jnp.stack([jnp.zeros((), dtype), *etas]).max()


def check(penalties: PyTree, x: PyTree) -> None:
    """Raises unless the penalties fit `x`. Call it while their parameters are still concrete."""
    if isinstance(penalties, Penalty) and hasattr(x, "shape"):
        return penalties._check(x)
    listed(penalties)

    def one(penalty: Penalty, part: PyTree, paths: PyTree) -> None:
        try:
            penalty._check(part)
        except (TypeError, ValueError) as error:
            if not (isinstance(paths, str) and paths) or type(error) not in (TypeError, ValueError):
                raise
            raise type(error)(
                f"{error} Here x is the leaf {paths}; to leave it out, pass a pytree of penalties "
                "with None in its place."
            ) from None

    paths = jax.tree.map_with_path(lambda path, _: jax.tree_util.keystr(path), x)
    map_penalised(one, lambda *_: None, penalties, x, paths)


def for_jit(penalties: PyTree, x: PyTree, like: PyTree = None) -> PyTree:
    """The penalties, known to `jit` by traced calls of the users' own, or of ones `like` them."""
    found: list[Traced] = []
    map_penalised(
        lambda p, leaf: found.extend(p._samples(leaf)), lambda _: None, like or penalties, x
    )
    return versioned(penalties, found)


def prox_error_bound(penalties: PyTree, x: PyTree, steps: PyTree) -> PyTree:
    """For each entry. Only a prox that couples entries is inexact, and it has one step."""

    def one(penalty: Penalty, part: PyTree, steps: PyTree) -> PyTree:
        if penalty._layers[-1]._elementwise or _arrays.is_empty(part):
            return optax.tree.zeros_like(steps)
        bound = jnp.max(penalty.prox_error_bound(part, _arrays.peak(steps)))
        return jax.tree.map(lambda s: jnp.full_like(s, bound), steps)

    return map_penalised(one, lambda _, steps: jnp.zeros_like(steps), penalties, x, steps)
