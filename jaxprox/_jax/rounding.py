"""Measures the rounding error of a user's function, by running its jaxpr with exaggerated rounding.

It works on every JAX. A loop, a branch or a call that it does not know counts as one operation.
"""

import itertools
import math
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

        def perturbed(n_terms: int, a: Any) -> Any:
            if not jnp.issubdtype(jnp.result_type(a), jnp.inexact):
                return a
            a, seed = jnp.asarray(a), sample
            if jax.sharding.get_abstract_mesh().explicit_axes:
                seed = jax.sharding.reshard(sample, jax.P())
            # Half of it is common to all entries, since the errors of a sum need not cancel.
            draws = _arrays.noise(jnp.zeros(a.size + 1, jnp.float32), next(seeds) + seed)
            size = _EXAGGERATION * float(jnp.finfo(a.dtype).eps) / 2
            # In a long sum the partial sums round too, and they grow as a random walk does.
            draws = (1 + (n_terms - 1) ** 0.5 / 8) * draws[1:] + draws[0]
            return a + a * (size * draws).reshape(a.shape).astype(a.dtype)

        def rule(eqn: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
            """Perturbs the terms of every sum, which is where digits are lost."""
            if (name := eqn.primitive.name) in CALLS:
                return evaluate(eqn.params[CALLS[name]], operands, rule)
            with eqn.ctx.manager:  # It may have a mesh of its own.
                if name in _SUMS:
                    operands = [perturbed(_length(eqn), a) for a in operands]
                return bind(eqn, operands)

        out = evaluate(program, jax.tree.leaves(x), rule)
        return [jnp.abs(a - b) for a, b in zip(out, plain, strict=True)]

    samples = jax.lax.map(deviation, jnp.arange(_SAMPLES, dtype=jnp.int32))
    errors = [_SAFETY / _EXAGGERATION * a.max(0) + jnp.finfo(a.dtype).tiny for a in samples]
    return jax.tree.unflatten(jax.tree.structure(x), errors)


def _length(eqn: JaxprEqn) -> int:
    """The number of terms in each sum of a reduction or a product, and otherwise 1."""
    dimensions = (
        eqn.params.get("dimension_numbers") if eqn.primitive.name == "dot_general" else None
    )
    axes = dimensions[0][0] if dimensions else eqn.params.get("axes", ())
    return max(math.prod(eqn.invars[0].aval.shape[i] for i in axes), 1)  # type: ignore[attr-defined]
