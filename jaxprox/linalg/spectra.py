"""The extreme eigenvalues of a Gram matrix or a Hessian."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.linalg
from jax import Array, lax

from jaxprox import _arrays
from jaxprox._arrays import hosted
from jaxprox._coordinates import Coordinates
from jaxprox._inputs import PyTree, nan_unless
from jaxprox._jax.autodiff import with_derivative_of, with_first_derivative_of
from jaxprox._jax.compiling import is_eager
from jaxprox._jax.factorise import svd
from jaxprox._jax.meshes import may_be_sharded
from jaxprox._jax.phases import detached, scan
from jaxprox.shrinkage.groups import ROWS

_SQUARED_SIZES = range(8, 129)
_LANCZOS_STEPS = 64
_LANCZOS_SHORTFALL = 0.05


def square_factor(A: Array) -> Array:
    """A square R with R^H R = A^H A, from sums over the rows alone. It has no derivative.

    A Gram matrix loses half the digits of the small singular values. A second one, of columns that
    the first has made nearly orthogonal, brings them back.
    """

    def scaled_gram(B: Array) -> tuple[Array, ...]:
        sizes = ROWS.norms(B.T)
        sizes = jnp.where(sizes > 0, sizes, 1).astype(B.dtype)[None]
        return sizes, *svd(_arrays.matmul(_arrays.adjoint(B / sizes), B / sizes))[1:]

    A = lax.stop_gradient(A)
    first_sizes, _, rotation = scaled_gram(A)
    sizes, s, vh = scaled_gram(_arrays.matmul(A / first_sizes, _arrays.adjoint(rotation)))
    return _arrays.matmul(_arrays.weighted(jnp.sqrt(s), vh) * sizes, rotation) * first_sizes


def extremes(A: Array) -> tuple[Array, Array]:
    """The least and the greatest eigenvalue of A^H A."""
    finite, A = _arrays.finite_part(A)
    if A.shape[0] > A.shape[1] and may_be_sharded(A):
        vh = svd(square_factor(A))[2]
        ends = _arrays.matmul(A, _arrays.adjoint(jnp.stack([vh[-1], vh[0]])))
        least, most = nan_unless(finite[0], _arrays.squared(ends).sum(0))
        return least, most
    s = nan_unless(finite[0], svd(A, compute_uv=False))
    return (s[-1] ** 2 if A.shape[0] >= A.shape[1] else 0 * s[0]), s[0] ** 2


@functools.partial(jax.jit, static_argnums=1)
def greatest(A: Array, slack: float = 0.0) -> Array:
    """The greatest eigenvalue of G = A^H A, or a bound that is at most `slack` higher, relatively.

    |G^p|_F^(1/p) falls to it as p grows. For a small G, those products beat an SVD.
    """
    if min(A.shape) not in _SQUARED_SIZES:
        return extremes(A)[1]
    tall = lax.stop_gradient(A if A.shape[0] >= A.shape[1] else A.T)
    gram = _arrays.matmul(_arrays.adjoint(tall), tall)
    trace = jnp.real(jnp.trace(gram))
    enough = max(slack, float(jnp.finfo(trace.dtype).eps)) / 2

    def square_twice(state: tuple[Array, ...]) -> tuple[Array, ...]:
        power, p, log_bound, _ = state
        power = _arrays.matmul(power, power)
        power, p = _arrays.matmul(power, power), 4 * p
        size = jnp.sqrt(_arrays.inner(power, power))
        # The power's top eigenvalue is between size^2 / trace and size.
        excess = jnp.log(jnp.real(jnp.trace(power)) / size) / p
        return power / size.astype(power.dtype), p, log_bound + jnp.log(size) / p, excess

    one = jnp.ones_like(trace)
    state: tuple[Array, ...] = gram / trace.astype(gram.dtype), one, 0 * one, one
    log_bound = lax.while_loop(lambda s: s[3] > enough, square_twice, state)[2]
    bound = jnp.where(trace == 0, 0, trace * jnp.exp(log_bound))
    return with_derivative_of(bound, extremes(A)[1])


def upper_bound(gram: Callable[[PyTree], PyTree], like: PyTree) -> Array:
    """A bound on the top eigenvalue of a positive semidefinite map, at most 5.3% too high.

    From a random start, 64 Lanczos steps fall short by over 5% with a probability below
    1e-12 * sqrt(n), however close the top eigenvalues are (Kuczynski and Wozniakowski, 1992).
    """
    xp, zero = np if is_eager() else jnp, np.zeros((), _arrays.tree_dtype(like))

    def extend(state: tuple[PyTree, PyTree, Array]) -> tuple[PyTree, tuple[Array, Array]]:
        previous, v, beta = state
        w = _arrays.add_scaled(detached(gram(v)), -beta, previous)
        alpha = _arrays.inner(v, w)
        w = _arrays.add_scaled(w, -alpha, v)
        beta = _arrays.norm(w)
        exhausted = beta <= 16 * float(np.finfo(zero.dtype).eps) * abs(alpha)
        beta = xp.where(exhausted, 0, beta)
        return (v, _arrays.scaled(xp.where(exhausted, 0, 1 / beta), w), beta), (alpha, beta)

    start = _gaussian(like)
    first = start, _arrays.scaled(1 / _arrays.norm(start), start), zero
    alphas, betas = scan(lambda state, _: extend(state), first, np.arange(_LANCZOS_STEPS))[1]
    if is_eager():
        usable = np.isfinite(alphas + betas).all()
        top = scipy.linalg.eigvalsh_tridiagonal(alphas, betas[:-1])[-1] if usable else np.nan
        return zero + zero.dtype.type(top / (1 - _LANCZOS_SHORTFALL))
    tridiagonal = jnp.diag(alphas) + jnp.diag(betas[:-1], 1) + jnp.diag(betas[:-1], -1)
    finite, tridiagonal = _arrays.finite_part(tridiagonal)
    top = svd(tridiagonal, compute_uv=False)[0]

    # The derivative is that of the Rayleigh quotient. Its vector takes a second pass.
    def gather(carry: PyTree, weight: Array) -> tuple[PyTree, None]:
        state, total = carry
        return (extend(state)[0], _arrays.add_scaled(total, weight, state[1])), None

    nothing = optax.tree.zeros_like(start)
    v = lax.scan(gather, (first, nothing), svd(tridiagonal)[2][0])[0][1]
    v = _arrays.scaled(1 / _arrays.norm(v), v)
    top = with_first_derivative_of(top, _arrays.inner(v, gram(v)), "A Lanczos bound")
    return nan_unless(finite[0, 0], top / (1 - _LANCZOS_SHORTFALL))


def _gaussian(like: PyTree) -> PyTree:
    if is_eager():
        c = Coordinates(like)
        return c.tree(hosted(np.random.default_rng(0).standard_normal(c.size, c.dtype)))
    leaves, structure = jax.tree.flatten(like)
    keys = jax.random.split(jax.random.key(0), len(leaves))
    noise = [jax.random.normal(k, a.shape, a.dtype) for k, a in zip(keys, leaves, strict=True)]
    return jax.tree.unflatten(structure, noise)
