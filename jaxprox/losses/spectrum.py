"""The curvature of a least-squares loss."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox import _linalg
from jaxprox._autodiff import with_derivative_of
from jaxprox._inputs import PyTree, nan_unless
from jaxprox._jax.batching import unless
from jaxprox._jax.factorise import in_turn, svd

_SQUARED_SIZES = range(8, 129)
_LANCZOS_STEPS = 64
_LANCZOS_SHORTFALL = 0.05
_FEWEST_CERTIFIED = 16
_INVERSE_STEPS = 8
_RETREAT = 0.8


def extremes(A: Array) -> tuple[Array, Array]:
    """The least and the greatest eigenvalue of A^H A."""
    finite, A = _linalg.finite_part(A)
    s = nan_unless(finite[0], svd(A, compute_uv=False))
    return (s[-1] ** 2 if A.shape[0] >= A.shape[1] else 0 * s[0]), s[0] ** 2


def safe_extremes(A: Array) -> tuple[Array, Array]:
    """`extremes`, with the least lowered by what rounding may have added to it."""
    least, most = extremes(A)
    # A singular value is off by a few roundings of the largest one, and by the tolerance at which
    # the SVD stops iterating, which is relative to the value itself.
    error = float(jnp.finfo(most.dtype).eps) * (8 * jnp.sqrt(most) + 128 * jnp.sqrt(least))
    return jnp.maximum(jnp.sqrt(least) - error, 0) ** 2, most


def lower_bound(A: Array, rival: Array) -> Array:
    """A bound on the least eigenvalue of G = A^H A, tight enough to compare with `rival`.

    Inverse iteration estimates it from above. A level a little lower is a bound if G - level has a
    Cholesky factor. That is several times faster than an SVD, which runs only if `rival` is near
    or G has lost the eigenvalue to rounding.
    """
    if A.shape[1] < _FEWEST_CERTIFIED:
        return safe_extremes(A)[0]
    gram = _linalg.matmul(_linalg.adjoint(A), A)
    identity, trace = jnp.eye(len(gram), dtype=gram.dtype), jnp.real(jnp.trace(gram))
    rounding = (4 + sum(A.shape) ** 0.5 / 2) * float(jnp.finfo(trace.dtype).eps) * trace

    def factor(level: Array) -> Array:
        shifted = gram - level.astype(gram.dtype) * identity
        return in_turn(lax.linalg.cholesky, shifted, symmetrize_input=False)

    def retreat(state: tuple[Array, Array]) -> tuple[Array, Array]:
        level = _RETREAT * state[0]
        return level, jnp.isfinite(factor(level)[-1, -1])

    root = factor(0 * trace)
    inverse = in_turn(lax.linalg.triangular_solve, root, identity, left_side=True, lower=True)
    estimate = 1 / _norm_from_below(inverse) ** 2
    level, certified = lax.while_loop(
        lambda s: ~s[1] & (s[0] > 8 * rounding) & (s[0] < jnp.inf),
        retreat,
        (estimate, jnp.bool(False)),
    )
    bound = level - rounding
    clear = (rival < bound / 2) | (rival > estimate + rounding)
    return unless(certified & clear, bound, lambda: safe_extremes(A)[0])


def _norm_from_below(W: Array) -> Array:
    """The power method's estimate of the spectral norm."""
    unit = _linalg.unit_of(W)
    W = _linalg.scaled(1 / unit, W)

    def advance(_: Array, v: Array) -> Array:
        v = _linalg.scaled(lax.rsqrt(_linalg.inner(v, v)), v)
        return _linalg.adjoint_product(W, _linalg.matmul(W, v))

    start = jax.random.normal(jax.random.key(0), W.shape[1:], W.dtype)
    v = lax.fori_loop(0, _INVERSE_STEPS, advance, start)
    return unit * _linalg.inner(v, v) ** 0.25


@functools.partial(jax.jit, static_argnums=1)
def greatest(A: Array, slack: float = 0.0) -> Array:
    """The greatest eigenvalue of G = A^H A, or a bound that is at most `slack` higher, relatively.

    |G^p|_F^(1/p) falls to it as p grows. For a small G, those products beat an SVD.
    """
    if min(A.shape) not in _SQUARED_SIZES:
        return extremes(A)[1]
    tall = lax.stop_gradient(A if A.shape[0] >= A.shape[1] else A.T)
    gram = _linalg.matmul(_linalg.adjoint(tall), tall)
    trace = jnp.real(jnp.trace(gram))
    enough = max(slack, float(jnp.finfo(trace.dtype).eps)) / 2

    def square_twice(state: tuple[Array, ...]) -> tuple[Array, ...]:
        power, p, log_bound, _ = state
        power = _linalg.matmul(power, power)
        power, p = _linalg.matmul(power, power), 4 * p
        size = jnp.sqrt(_linalg.inner(power, power))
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
    leaves, structure = jax.tree.flatten(like)
    keys = jax.random.split(jax.random.key(0), len(leaves))
    noise = [jax.random.normal(k, a.shape, a.dtype) for k, a in zip(keys, leaves, strict=True)]
    start = jax.tree.unflatten(structure, noise)
    zero = jnp.zeros((), _linalg.tree_dtype(like))

    def extend(state: tuple[PyTree, PyTree, Array], _: None) -> tuple[PyTree, tuple[Array, Array]]:
        previous, v, beta = state
        w = _linalg.add_scaled(lax.stop_gradient(gram(v)), -beta, previous)
        alpha = _linalg.inner(v, w)
        w = _linalg.add_scaled(w, -alpha, v)
        beta = _linalg.norm(w)
        exhausted = beta <= 16 * float(jnp.finfo(zero.dtype).eps) * jnp.abs(alpha)
        beta = jnp.where(exhausted, 0, beta)
        return (v, _linalg.scaled(jnp.where(exhausted, 0, 1 / beta), w), beta), (alpha, beta)

    state = start, _linalg.scaled(1 / _linalg.norm(start), start), zero
    alphas, betas = lax.scan(extend, state, length=_LANCZOS_STEPS)[1]
    tridiagonal = jnp.diag(alphas) + jnp.diag(betas[:-1], 1) + jnp.diag(betas[:-1], -1)
    finite, tridiagonal = _linalg.finite_part(tridiagonal)
    top = svd(tridiagonal, compute_uv=False)[0]
    return nan_unless(finite[0, 0], top / (1 - _LANCZOS_SHORTFALL))


def weakest_on_support(A: Array, x: Array) -> Array:
    """A lower estimate of the least nonzero curvature along the entries that `x` uses.

    Exactly dependent columns are left out: along them, every point is as good as any other.
    """
    size = jnp.abs(x.reshape(x.shape[0], -1)).max(-1)
    size, columns = lax.top_k(size, min(A.shape))
    A = _linalg.finite_part(A)[1][:, columns]
    norms = jnp.linalg.norm(A, axis=0)
    used = (size > 0) & (norms > 0)
    s = svd(A * jnp.where(used, 1 / norms, 0)[None].astype(A.dtype), compute_uv=False)
    nonzero = s > 8 * float(jnp.finfo(s.dtype).eps) * s[0]
    return (jnp.where(nonzero, s, jnp.inf).min() * jnp.where(used, norms, jnp.inf).min()) ** 2
