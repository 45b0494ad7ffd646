"""Reads and rewrites a trial's jaxpr, so that chunks can run side by side on a CPU.

A trial's own batched factorisations can deadlock, as `jaxprox._jax.factorise` explains, so each
becomes a loop over its matrices. JAX 0.10 needs that. A program with none is left as it is.
"""

import math
from collections.abc import Iterator
from typing import Any

import jax
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxprs_in_params

_FACTORISATIONS = frozenset(
    "cholesky eig eigh geqp3 geqrf hessenberg householder_product lu ormqr qr schur svd "
    "triangular_solve tridiagonal tridiagonal_solve".split()
)


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in jaxprs_in_params(eqn.params):
            yield from equations(inner)


def largest_array(jaxpr: Jaxpr) -> int:
    """The number of entries in the largest array that the program computes."""
    shapes = (getattr(v.aval, "shape", ()) for eqn in equations(jaxpr) for v in eqn.outvars)
    return max(map(math.prod, shapes), default=1) or 1


def waits_on_the_pool(jaxpr: Jaxpr) -> bool:
    """An FFT can deadlock in the same way, and cannot be split, so it must run alone."""
    return any(eqn.primitive.name == "fft" for eqn in equations(jaxpr))


def one_matrix_at_a_time(program: Any) -> Any:
    """Rewrites a jaxpr, or an equation's parameter that may hold some."""
    if isinstance(program, Jaxpr):
        if not any(_batch_shape(eqn) for eqn in equations(program)):
            return program
        return program.replace(eqns=[_rewrite(eqn) for eqn in program.eqns])
    if isinstance(program, ClosedJaxpr):  # The same class as Jaxpr in JAX 0.12.
        return program.replace(jaxpr=one_matrix_at_a_time(program.jaxpr))
    if isinstance(program, tuple) and any(isinstance(p, Jaxpr | ClosedJaxpr) for p in program):
        parts = map(one_matrix_at_a_time, program)
        return type(program)(*parts) if hasattr(program, "_fields") else tuple(parts)
    return program


def _batch_shape(eqn: JaxprEqn) -> tuple[int, ...]:
    if eqn.primitive.name not in _FACTORISATIONS:
        return ()
    return max((getattr(v.aval, "shape", ()) for v in eqn.invars), key=len)[:-2]


def _rewrite(eqn: JaxprEqn) -> JaxprEqn:
    batch = _batch_shape(eqn)
    if not batch:
        return eqn.replace(params={k: one_matrix_at_a_time(v) for k, v in eqn.params.items()})

    def in_turn(*operands: Array) -> Any:
        flat = [a.reshape(math.prod(batch), *a.shape[len(batch) :]) for a in operands]
        out = lax.map(lambda one: eqn.primitive.bind(*one, **eqn.params), flat)
        return jax.tree.map(lambda a: a.reshape(*batch, *a.shape[1:]), out)

    (call,) = jax.make_jaxpr(jax.jit(in_turn))(*(v.aval for v in eqn.invars)).jaxpr.eqns
    return call.replace(invars=eqn.invars, outvars=eqn.outvars)
