"""The paper's random problems and its metric (section 5)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox import _inputs
from jaxprox._arrays import matmul, unit_of
from jaxprox._guards import unguarded
from jaxprox._inputs import ArrayLike
from jaxprox._ranges import COUNT, DECIBELS, NONNEGATIVE


class Problem(NamedTuple):
    """A linear model `y = A @ x + noise`. It unpacks as `A, y, x`."""

    A: Array
    y: Array
    x: Array


@unguarded
def sparse_signal(key: Array, n: int, k: ArrayLike, *, background: ArrayLike = 0.0) -> Array:
    """`n` entries: the first `k` standard Gaussian, the others Gaussian of deviation `background`.

    The paper's section 5.1 has `background=0.01`. For a random support, see `random_problem`.

    Examples:
        >>> print(jp.sparse_signal(jax.random.key(0), 4, 1) != 0)
        [ True False False False]
    """
    n = _inputs.integer(n, "n", low=1)
    x = jax.random.normal(_inputs.as_key(key), (n,))
    background = _inputs.parameter(background, "background", NONNEGATIVE.scalar(), x.dtype)
    count = _inputs.parameter(k, "k", COUNT, x.dtype)
    k = count if _inputs.is_traced(k) else k
    valid = _inputs.at_most(k, n, ("k", "n"), "lower k") & (count >= 0)
    return _inputs.nan_unless(
        valid, jnp.where(jnp.arange(n, dtype=x.dtype) < count, x, background * x)
    )


@unguarded
def add_noise(key: Array, signal: ArrayLike, snr_db: ArrayLike) -> Array:
    """Adds Gaussian noise whose variance is `mean(|signal|^2) / 10^(snr_db / 10)`.

    Examples:
        >>> print(jp.add_noise(jax.random.key(0), [1.0, 2.0], jnp.inf))
        [1. 2.]
    """
    signal = _inputs.as_array(signal, "signal")
    wide, unit = _inputs.widen(signal), unit_of(signal)
    snr_db = _inputs.parameter(snr_db, "snr_db", DECIBELS, signal.dtype)
    deviation = unit * jnp.sqrt(jnp.mean(jnp.square(jnp.abs(wide) / unit))) * 10 ** (-snr_db / 20)
    noise = jax.random.normal(_inputs.as_key(key), wide.shape, wide.dtype)
    return (wide + deviation.astype(wide.dtype) * noise).astype(signal.dtype)


@unguarded
def gaussian_problem(key: Array, x: ArrayLike, m: int, snr_db: ArrayLike) -> Problem:
    """Measures the vector `x` with `m` standard Gaussian rows, and adds noise as `add_noise` does.

    Examples:
        >>> A, y, x = jp.gaussian_problem(jax.random.key(0), [0.0, 1.0], 8, snr_db=20)
        >>> A.shape, y.shape
        ((8, 2), (8,))
    """
    x, m = _inputs.as_array(x, "x"), _inputs.integer(m, "m", low=1)
    if x.ndim != 1:
        raise ValueError(f"x must be a vector, got shape {x.shape}; for several, use jax.vmap.")
    matrix_key, noise_key = jax.random.split(_inputs.as_key(key))
    A = jax.random.normal(matrix_key, (m, x.size), x.dtype)
    return Problem(A, add_noise(noise_key, matmul(A, x), snr_db), x)


def sparse_problem(
    key: Array, m: int, n: int, k: ArrayLike, snr_db: ArrayLike, *, background: ArrayLike = 0.0
) -> Problem:
    """An `m` by `n` `gaussian_problem` for a `sparse_signal` with `k` large entries.

    They are the first `k`, as in the paper. Top-k breaks ties in favour of the first entries too,
    so even an estimate of zeros picks the right columns. To compare methods, use `random_problem`.

    Examples:
        >>> A, y, x = jp.sparse_problem(jax.random.key(0), 100, 50, k=5, snr_db=20)
        >>> A.shape, int((x != 0).sum())
        ((100, 50), 5)
    """
    signal_key, key = jax.random.split(_inputs.as_key(key))
    return gaussian_problem(key, sparse_signal(signal_key, n, k, background=background), m, snr_db)


@unguarded
def system_mismatch(estimate: ArrayLike, truth: ArrayLike) -> Array:
    """`|estimate - truth|^2 / |truth|^2` along the last axis. Leading axes broadcast.

    It is not finite where the truth is zero.

    Examples:
        >>> print(jp.system_mismatch([1.0, 1.0], [0.0, 2.0]))
        0.5
    """
    estimate, truth = _inputs.as_array(estimate, "estimate", 1), _inputs.as_array(truth, "truth", 1)
    if estimate.shape[-1] != truth.shape[-1]:
        raise ValueError(
            f"estimate {estimate.shape} and truth {truth.shape} must have the same last axis; "
            "flatten a column with ravel()."
        )
    dtype = _inputs.working_dtype(estimate.dtype, truth.dtype)
    estimate, truth = _inputs.broadcast(estimate=estimate.astype(dtype), truth=truth.astype(dtype))
    unit = jax.lax.stop_gradient(jnp.abs(truth).max(-1, keepdims=True, initial=0))
    error, size = (jnp.square(jnp.abs(v) / unit).sum(-1) for v in (estimate - truth, truth))
    return error / size


jax.export.register_namedtuple_serialization(Problem, serialized_name="jaxprox.Problem")
