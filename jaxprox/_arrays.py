"""Products at full precision, and the vector algebra on pytrees that `optax.tree` cannot do.

Its `scale` and `vdot` would promote a narrow leaf, or fail under strict promotion. Its `norm`
overflows in float32 from 2e19 on, and underflows below 1e-19.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.linalg
from jax import Array, lax

from jaxprox._bits import float_bits, from_bits
from jaxprox._inputs import PyTree, real_dtype, working_dtype

Carry: TypeAlias = Any
"""The tuple of arrays that a short loop carries."""


_ON_HOST = np.ndarray, np.generic


def hosted(a: np.ndarray | np.generic) -> Array:
    """NumPy's own, in code that runs both on the host and under a trace. Only its type changes."""
    return cast(Array, a)


def scalar(value: Any, dtype: Any) -> Array:
    return hosted(np.full((), value, dtype))


UNUSED: Any = None
"""It stands for a field that nothing will read."""
# A constant of NumPy's suits both, where one of JAX's would make the host compile.
TRUE, FALSE = hosted(np.True_), hosted(np.False_)
int32, float64 = (cast(Callable[[Any], Array], kind) for kind in (np.int32, np.float64))


def namespace(*arrays: Any) -> Any:
    """NumPy for what a solver holds on the host, and otherwise `jax.numpy`."""
    for a in arrays:
        if not isinstance(a, _ON_HOST):
            return jnp
    return np


def matmul(a: Array, b: Array) -> Array:
    """`a @ b` at full precision: GPUs and TPUs would otherwise round the factors."""
    return a @ b if namespace(a, b) is np else jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def adjoint(a: Array) -> Array:
    return a.conj().mT


def adjoint_product(A: Array, r: Array) -> Array:
    """A^H r. A vector goes on the left, so that A need not be transposed."""
    return matmul(r, A.conj()) if r.ndim == 1 else matmul(adjoint(A), r)


def plus_diagonal(matrix: Array, diagonal: Array) -> Array:
    if not isinstance(matrix, np.ndarray):
        return matrix + jnp.diag(jnp.broadcast_to(diagonal, len(matrix)).astype(matrix.dtype))
    out = matrix.copy()
    out.flat[:: len(out) + 1] += diagonal
    return out


def finite_part(a: Array) -> tuple[Array, Array]:
    """Zeroes the matrices that hold NaN or inf, on which a factorisation need not terminate."""
    finite = jnp.isfinite(a).all((-2, -1), keepdims=True)
    return finite, jnp.where(finite, a, 0)


def tree_dtype(x: PyTree) -> jnp.dtype:
    """The real dtype of a pytree's norms."""
    return real_dtype(working_dtype(*(leaf.dtype for leaf in jax.tree.leaves(x))))


def is_empty(x: PyTree) -> bool:
    return optax.tree.size(x) == 0


def scaled(factor: Array, x: PyTree) -> PyTree:
    return jax.tree.map(lambda a: factor.astype(a.dtype) * a, x)


def add_scaled(x: PyTree, factor: Array, y: PyTree) -> PyTree:
    """`x + factor * y`."""
    return jax.tree.map(operator.add, x, scaled(factor, y))


def inner(x: PyTree, y: PyTree) -> Array:
    """The real inner product."""
    if namespace(x, y) is np:
        return (x.conj() * y).real.sum()
    dtype = tree_dtype(x)
    parts = jax.tree.map(lambda a, b: (a.conj() * b).real.sum().astype(dtype), x, y)
    return functools.reduce(operator.add, jax.tree.leaves(parts))


def peak(x: PyTree) -> Array:
    """The largest magnitude."""
    leaves, dtype = jax.tree.leaves(x), tree_dtype(x)
    xp = namespace(*leaves)
    return xp.stack([xp.abs(a).max(initial=0).astype(dtype) for a in leaves]).max()


def unit_of(x: PyTree) -> Array:
    """A positive number of the size of `x`. Dividing by it keeps squares in range."""
    size = peak(x)
    xp, size = namespace(size), lax.stop_gradient(size) if isinstance(size, Array) else size
    return xp.where((size > jnp.finfo(size.dtype).tiny) & (size < np.inf), size, 1)


def power_of_two(peaks: Array) -> Array:
    """The largest power of two that is at most each number, or 1 for zero and inf."""
    xp, info = namespace(peaks), np.finfo(peaks.dtype)
    power = from_bits(float_bits(peaks) >> info.nmant << info.nmant, peaks.dtype)
    # XLA divides by multiplying with the reciprocal, which must not underflow.
    return xp.where((peaks >= info.tiny) & (peaks < np.inf), xp.minimum(power, 1 / info.tiny), 1)


def norm(x: PyTree) -> Array:
    """The Euclidean norm, at any scale. It is a diagnostic, and has no derivative."""
    if isinstance(x, np.ndarray) and x.ndim == 1:
        return scipy.linalg.norm(x, check_finite=False) * np.ones((), real_dtype(x.dtype))
    unit = unit_of(x)
    x = scaled(1 / unit, lax.stop_gradient(x) if isinstance(unit, Array) else x)
    return unit * namespace(unit).sqrt(inner(x, x))


def all_finite(*alike: PyTree) -> Array:
    """Several pytrees of one layout take one pass."""
    xp = namespace(*jax.tree.leaves(alike))
    marks = jax.tree.map(lambda *a: functools.reduce(operator.and_, map(xp.isfinite, a)), *alike)
    return functools.reduce(operator.and_, map(xp.all, jax.tree.leaves(marks)), xp.bool(True))


def rsqrt(a: Array) -> Array:
    return lax.rsqrt(a) if isinstance(a, Array) else 1 / np.sqrt(a)


def weighted(real: Array, a: Array) -> Array:
    """`a` times real factors that run along its leading axes."""
    return real.reshape(real.shape + (1,) * (a.ndim - real.ndim)).astype(a.dtype) * a


def squared(a: Array) -> Array:
    return (a * a.conj()).real


def safe_sqrt(v: Array) -> Any:
    """A square root whose derivative is finite at 0 and at inf."""
    if namespace(v) is np:
        return v**0.5
    edge = (v == 0) | (v == jnp.inf)
    return jnp.where(edge, lax.stop_gradient(v), jnp.sqrt(jnp.where(edge, 1, v)))


def scrambled(bits: Array, seed: Array | int) -> Array:
    """A hash of each unsigned integer."""
    bits = bits + namespace(bits).asarray(seed + 1, np.uint32) * np.uint32(40503 * 101)
    for odd in 0x9E3779B1, 0x6C8E9CF5, 0x2C1B3C6D:
        bits *= np.uint32(odd)
        bits ^= bits >> 15
    return bits


def noise(like: Array, seed: Array | int) -> Array:
    """Pseudo-random numbers of mean 0 and variance 1, for probing. They compile in no time."""
    index = namespace(like).arange(like.size, dtype=np.uint32)
    return noise_at(index, seed, like.dtype).reshape(like.shape)


def noise_at(index: Array, seed: Array | int, dtype: np.dtype) -> Array:
    signed = scrambled(index.astype(np.uint32), seed).view(np.int32).astype(dtype) * 2.0**-31
    # Kept away from zero, so that no entry goes unprobed.
    return signed + namespace(index).where(signed < 0, -0.46, 0.46).astype(dtype)


def argmin(a: Array, axis: int = 0) -> Any:
    """An index of 32 bits, also with 64-bit types enabled."""
    return np.int32(a.argmin(axis)) if namespace(a) is np else lax.argmin(a, axis, jnp.int32)


def argmax(a: Array) -> Any:
    return np.int32(a.argmax(0)) if namespace(a) is np else lax.argmax(a, 0, jnp.int32)


def top(a: Array, count: int) -> Any:
    """The indices of the largest entries of each row, from the largest down."""
    if namespace(a) is np:
        return np.argsort(-a, kind="stable")[..., :count].astype(np.int32)
    return lax.top_k(a, count)[1]


def positions(marks: Array, size: int) -> Array:
    """The indices of the first `size` marked entries. JAX pads them with one out of range."""
    if isinstance(marks, np.ndarray):
        return np.flatnonzero(marks)[:size]
    places = jnp.where(marks, jnp.cumsum(marks, dtype=jnp.int32) - 1, size)
    out = jnp.full(size, len(marks), jnp.int32)
    return out.at[places].set(jnp.arange(len(marks), dtype=jnp.int32), mode="drop")


def taken(a: Array, index: Array, fill: float = 0) -> Array:
    """`a[index]`, with `fill` where the index is out of range."""
    if isinstance(a, np.ndarray):
        out = a.take(index, 0, mode="clip")
        out[index >= len(a)] = fill
        return out
    return a.at[index].get(mode="fill", fill_value=fill)


def put(a: Array, index: Array, value: Any) -> Array:
    """A copy with one value at each index that is in range."""
    if namespace(a, index) is np:
        out: Any = a.copy()
        out[index[index < len(a)]] = value
        return out
    return jnp.asarray(a).at[index].set(value, mode="drop")


def placed(part: Array, index: Array, length: int) -> Array:
    """The transpose of `taken`, for an index that holds no row twice."""
    if isinstance(part, np.ndarray):
        out = np.zeros((length + 1, *part.shape[1:]), part.dtype)
        out[np.minimum(index, length)] = part
        return out[:length]
    return jnp.zeros((length, *part.shape[1:]), part.dtype).at[index].set(part, mode="drop")
