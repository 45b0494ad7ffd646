"""Estimates a denoiser's error without the ground truth."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox import _inputs
from jaxprox._arrays import inner, squared, weighted
from jaxprox._guards import unguarded
from jaxprox._inputs import ArrayLike
from jaxprox._jax.autodiff import with_derivative_of
from jaxprox._jax.closures import without_derivative
from jaxprox._jax.compiling import jit
from jaxprox._jax.linearize import linearize
from jaxprox._jax.tracing import Traced, trace
from jaxprox._ranges import NONNEGATIVE


@unguarded
def sure(
    key: Array,
    estimator: Callable[[Array], Array],
    y: ArrayLike,
    sigma: ArrayLike,
    *,
    n_probes: int = 1,
) -> Array:
    """Stein's unbiased estimate of `|estimator(y) - E y|^2`, summed over all entries.

    It is `|estimator(y) - y|^2 - n sigma^2 + 2 sigma^2 div`, where div is the trace of the
    estimator's Jacobian. It holds if the noise in y is Gaussian and independent, and the estimator
    is Lipschitz. It misses what happens at a jump, and is then too low: relax such an operator.

    The gradient in the estimator's parameters estimates that of the expected error, so a threshold
    can be tuned by descent. It is not the slope of the value returned, because div counts the
    entries past a threshold, and a count has no slope. For the gradient alone, div is therefore
    taken by differences over `2 sigma / n^0.3` (Deledalle, Vaiter, Fadili and Peyre, 2014).

    Args:
        key: A random key, for the probes of the trace.
        estimator: A JAX function from y to an estimate of its mean. It may call a solver. For a
            regression, return the fitted values `A @ x`.
        y: The noisy data, of any shape, real or complex.
        sigma: The noise's standard deviation. It broadcasts against y. For complex noise,
            `sigma^2` is the sum of the two parts' variances.
        n_probes: The number of random probes. One is exact for an elementwise estimator on real
            data, and enough for a large y.

    Examples:
        >>> y = jnp.array([0.5, -3.0, 4.0])
        >>> print(jp.sure(jax.random.key(0), lambda y: jp.soft(y, 1.0), y, 1.0))
        3.25
    """
    key = _inputs.as_key(key)
    _inputs.function(estimator, "estimator", "lambda y: jp.firm(y, 1.0, 2.0)")
    y = _inputs.widen(_inputs.as_array(y, "y"))
    sigma = _inputs.parameter(sigma, "sigma", NONNEGATIVE, y.dtype)
    if _inputs.broadcast(y=y, sigma=sigma)[0].shape != y.shape:
        raise ValueError(
            f"sigma must broadcast to y's shape {y.shape}, got {sigma.shape}; for several, use "
            "jax.vmap."
        )

    def checked(y: Array) -> Array:
        with _inputs.in_jax("estimator"):
            out = estimator(y)
        if getattr(out, "shape", None) != y.shape:
            raise ValueError(
                f"estimator must return an array of y's shape {y.shape}, got "
                f"{getattr(out, 'shape', type(out).__name__)}; return the fitted values."
            )
        return out.astype(y.dtype)

    return _sure(key, trace(checked, y), y, sigma, _inputs.integer(n_probes, "n_probes", low=1))


@jit("n_probes")
def _sure(key: Array, estimator: Traced, y: Array, sigma: Array, n_probes: int) -> Array:
    sigma = jnp.broadcast_to(sigma, y.shape)
    signs = jax.random.rademacher(key, (2, n_probes, *y.shape), sigma.dtype)
    signs = lax.complex(*signs) * 0.5**0.5 if jnp.iscomplexobj(y) else signs[0]
    probes = jax.vmap(weighted, (None, 0))(sigma, signs)

    def by_derivative() -> Array:
        jacobian = linearize(estimator, y)[1]
        return lax.map(lambda v: inner(v, jacobian(v)), probes).mean()

    def by_differences(v: Array) -> Array:
        h = max(y.size, 1) ** -0.3
        ends = lax.map(estimator, jnp.stack([y + h * v, y - h * v]))
        return inner(v, ends[0] - ends[1]) / (2 * h)

    divergence = with_derivative_of(
        without_derivative(by_derivative), lax.map(by_differences, probes).mean()
    )
    return (squared(estimator(y) - y) - sigma**2).sum() + 2 * divergence
