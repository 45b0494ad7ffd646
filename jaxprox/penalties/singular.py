"""Applies a map to the singular values of a matrix, with a derivative that holds at ties."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox import _inputs
from jaxprox._arrays import adjoint, finite_part, matmul
from jaxprox._jax.autodiff import with_derivative_of
from jaxprox._jax.closures import for_custom_rule, hoist, without_derivative
from jaxprox._jax.factorise import svd
from jaxprox._jax.opaque import sparse_jvp, with_rule
from jaxprox.shrinkage.polar import Kernel


def values(x: Array) -> Array:
    """Those at the level of rounding count as zero."""
    finite, safe = finite_part(_inputs.widen(x))
    s = svd(safe, compute_uv=False)
    floor = (rounding(safe) + float(jnp.finfo(x.dtype).eps)) * s[..., :1]
    return _inputs.nan_unless(finite[..., 0], jnp.where(s > floor, s, 0))


def rounding(x: Array) -> float:
    """The relative size below which a singular value cannot be told from zero."""
    return 4 * (2 + max(x.shape[-2:]) ** 0.5) * float(jnp.finfo(x.dtype).eps)


def apply(kernel: Kernel, x: Array) -> Array:
    finite, x = finite_part(x)
    pure, parameters = hoist(kernel, jnp.real(x[..., 0, : min(x.shape[-2:])]))

    def product(parameters: list[Any], x: Array, factors: tuple[Array, ...]) -> Array:
        u, s, vh = _moving(factors, x)
        return matmul(_times(u, pure(parameters, s)[..., None, :]), vh)

    def derivative(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
        parameters, x, factors = primals
        u, s, vh = _moving(factors, x)
        dx = tangents[1]
        if isinstance(dx, jax.custom_derivatives.SymbolicZero):
            dg = sparse_jvp(lambda moved: pure(moved, s), (parameters,), tangents[:1])[1]
            return rebuilt(*primals), matmul(_times(u, dg[..., None, :]), vh)
        ds = jnp.real((jnp.conj(u) * matmul(dx, adjoint(vh))).sum(-2))
        dg = sparse_jvp(pure, (parameters, s), (tangents[0], ds))[1]
        return rebuilt(*primals), _derivative(partial(pure, parameters), dx, dg, u, s, vh)

    rebuilt = with_rule(product, derivative)
    factors = tuple(without_derivative(lambda: svd(x)))
    return _inputs.nan_unless(finite, rebuilt(parameters, for_custom_rule(x), factors))


def _moving(factors: tuple[Array, ...], x: Array) -> list[Array]:
    """Only second derivatives read those of the SVD, which are NaN at repeated values."""
    return list(map(with_derivative_of, factors, svd(x)))


def _derivative(kernel: Kernel, dx: Array, dg: Array, u: Array, s: Array, vh: Array) -> Array:
    """By divided differences. `dg` is the move of the new singular values."""
    eye = jnp.broadcast_to(jnp.eye(s.shape[-1], dtype=s.dtype), (*s.shape, s.shape[-1]))
    columns = jax.vmap(lambda e: jax.jvp(kernel, (s,), (e,))[1], -1, -1)
    g, jacobian = kernel(s), without_derivative(lambda: columns(eye))
    slope = jnp.diagonal(jacobian, axis1=-2, axis2=-1)

    floor = rounding(dx) * s[..., :1, None]
    (si, sj), (gi, gj) = ((a[..., :, None], a[..., None, :]) for a in (s, g))
    tied = jnp.abs(si - sj) <= float(jnp.finfo(s.dtype).eps) ** 0.5 * (si + sj) / 2 + floor
    at_tie = (slope[..., :, None] + slope[..., None, :] - jacobian - jacobian.mT) / 2
    symmetric_gain = jnp.where(tied, at_tie, (gi - gj) / jnp.where(tied, 1, si - sj))
    null = si + sj <= floor
    skew_gain = jnp.where(null, slope[..., :, None], (gi + gj) / jnp.where(null, 1, si + sj))
    gain = jnp.diagonal(skew_gain, axis1=-2, axis2=-1)

    left, right = matmul(adjoint(u), dx), matmul(dx, adjoint(vh))
    core = matmul(left, adjoint(vh))
    inside = _times(core + adjoint(core), symmetric_gain * (1 - eye) / 2)
    inside += _times(core - adjoint(core), skew_gain / 2) + (eye * dg[..., None]).astype(dx.dtype)
    below = _times(right - matmul(u, core), gain[..., None, :])
    beside = _times(left - matmul(core, vh), gain[..., :, None])
    return matmul(matmul(u, inside) + below, vh) + matmul(u, beside)


def _times(a: Array, real: Array) -> Array:
    return a * real.astype(a.dtype)
