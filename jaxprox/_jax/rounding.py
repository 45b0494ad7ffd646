"""Measures the rounding error of a user's function, by running its jaxpr with exaggerated rounding.

It works on every JAX. A loop, a branch or a call that it does not know counts as one operation.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn

from jaxprox import _arrays
from jaxprox._inputs import PyTree
from jaxprox._jax.programs import CALLS, bind, evaluate

_SAMPLES, _EXAGGERATION, _SAFETY = 4, 64, 8
_SUMS = frozenset("add add_any sub cumsum reduce_sum dot_general conv_general_dilated".split())


def rounding_error(fn: Callable[[PyTree], PyTree], x: PyTree) -> PyTree:
    """A generous estimate for each entry of `fn(x)`, which must be laid out as `x` is."""
    program, plain = jax.make_jaxpr(fn)(x), jax.tree.leaves(fn(x))

    def deviation(sample: Array) -> list[Array]:
        seeds = itertools.count(step=_SAMPLES)

        def perturbed(a: Any) -> Any:
            if not jnp.issubdtype(jnp.result_type(a), jnp.inexact):
                return a
            a, seed = jnp.asarray(a), sample
            if jax.sharding.get_abstract_mesh().explicit_axes:
                seed = jax.sharding.reshard(sample, jax.P())
            # Half of it is common to all entries, since the errors of a sum need not cancel.
            draws = _arrays.noise(jnp.zeros(a.size + 1, jnp.float32), next(seeds) + seed)
            size = _EXAGGERATION * float(jnp.finfo(a.dtype).eps) / 2
            return a + a * (size * (draws[1:] + draws[0])).reshape(a.shape).astype(a.dtype)

        def rule(eqn: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
            """Perturbs the terms of every sum, which is where digits are lost."""
            if (name := eqn.primitive.name) in CALLS:
                return evaluate(eqn.params[CALLS[name]], operands, rule)
            with eqn.ctx.manager:  # It may have a mesh of its own.
                return bind(eqn, list(map(perturbed, operands)) if name in _SUMS else operands)

        out = evaluate(program, jax.tree.leaves(x), rule)
        return [jnp.abs(a - b) for a, b in zip(out, plain, strict=True)]

    samples = jax.lax.map(deviation, jnp.arange(_SAMPLES, dtype=jnp.int32))
    errors = [_SAFETY / _EXAGGERATION * a.max(0) + jnp.finfo(a.dtype).tiny for a in samples]
    return jax.tree.unflatten(jax.tree.structure(x), errors)
