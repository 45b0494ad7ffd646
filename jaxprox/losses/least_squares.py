"""The least-squares loss, with a dense matrix or a linear function."""

from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox import _inputs, _linalg
from jaxprox._inputs import ArrayLike, PyTree
from jaxprox._linalg import adjoint, adjoint_product, matmul
from jaxprox.losses import spectrum
from jaxprox.losses.base import Loss

_LARGEST_FACTORISED = 256
"""Beyond this many rows and columns, Lanczos finds a step sooner than an SVD."""


class LeastSquares(Loss):
    """`|Ax - y|^2 / 2`, real or complex.

    With a dense matrix that has fewer than twice as many columns as rows, solvers multiply by the
    Gram matrix, which is cheaper than multiplying by A and by its adjoint.

    Args:
        A: A matrix of shape (M, N), or a linear function of the unknown, which may then be any
            array or pytree. The adjoint comes from `jax.linear_transpose`. A function is static
            under `jit`; wrap it in `jax.tree_util.Partial` to pass data without compiling again.
        y: The measurements. With a matrix: shape (M,), or (M, T) for an unknown of shape (N, T).
        like: With a function: an example of the unknown. Needed for `smoothness`, and for
            `minimize` without `x0`.
        smoothness: A known upper bound on kappa, used in place of the computed one.
        strong_convexity: A known lower bound on rho, used in place of the computed one.

    Examples:
        >>> loss = jp.LeastSquares([[1.0, 0.0], [0.0, 2.0]], [1.0, 2.0])
        >>> print(loss.value([0.0, 0.0]), loss.strong_convexity, loss.smoothness)
        2.5 1.0 4.0
    """

    A: ArrayLike
    y: PyTree

    def __init__(
        self,
        A: ArrayLike | Callable[[PyTree], PyTree],
        y: ArrayLike,
        *,
        like: PyTree = None,
        smoothness: ArrayLike | None = None,
        strong_convexity: ArrayLike | None = None,
    ) -> None:
        if callable(A):
            self.A, self.y = A, _inputs.as_tree(y, "y")
        else:
            self.A, self.y = dense_problem(A, y)
        self._like = _inputs.as_tree(like, "like")
        super().__init__(smoothness, strong_convexity)

    def value(self, x: PyTree) -> Array:
        """The loss at `x`."""
        loss, x = self._bind(x)
        residual = _linalg.subtract(loss._apply(x), loss.y)
        return _linalg.inner(residual, residual) / 2

    @property
    def smoothness(self) -> Array:
        """The paper's kappa, the top eigenvalue of A^H A.

        For a function it is a Lanczos bound: at most 5.3% too high, and too low with a probability
        under `1e-12 * sqrt(N)`.
        """
        if self._smoothness is not None:
            return jnp.asarray(self._smoothness)
        loss, x = self._bind(None)
        return loss._lanczos(x) if callable(self.A) else spectrum.greatest(loss.A)

    @property
    def strong_convexity(self) -> Array:
        """The paper's rho, the least eigenvalue of A^H A. It is 0 if A is wide, or a function."""
        if self._strong_convexity is not None:
            return jnp.asarray(self._strong_convexity)
        if callable(self.A):
            return jnp.zeros((), _linalg.tree_dtype(self.y))
        return spectrum.extremes(self._bind(None)[0].A)[0]

    def _bind(self, x0: PyTree) -> tuple[Self, PyTree]:
        return self._bind_function(x0) if callable(self.A) else self._bind_matrix(x0)

    def _bind_matrix(self, x0: ArrayLike | None) -> tuple[Self, Array]:
        A, y = dense_problem(self.A, self.y)  # Again, as the leaves may have been replaced.
        shape = (A.shape[1], *y.shape[1:])
        x0 = jnp.zeros(shape, y.dtype) if x0 is None else _inputs.as_array(x0, "x0")
        if x0.shape != shape:
            raise ValueError(
                f"x0 must have shape {shape} to match A {A.shape} and y {y.shape}, got {x0.shape}; "
                "for several starts, use jax.vmap."
            )
        dtype = _inputs.working_dtype(A.dtype, y.dtype, x0.dtype)
        return self._with(A=A.astype(dtype), y=y.astype(dtype)), x0.astype(dtype)

    def _bind_function(self, x0: PyTree) -> tuple[Self, PyTree]:
        if x0 is None and self._like is None:
            raise ValueError(
                "A is a function, so the unknown's shape is not known; pass x0 to the solver, or "
                "like= to LeastSquares."
            )
        x0 = jax.tree.map(jnp.zeros_like, self._like) if x0 is None else _inputs.as_tree(x0, "x0")
        x0 = jax.tree.map(_inputs.widen, x0)
        out = jax.eval_shape(self.A, x0)
        got, wanted = (jax.tree.map(lambda a: a.shape, tree) for tree in (out, self.y))
        if got != wanted:
            raise ValueError(f"A(x0) has shape {got}, but y has shape {wanted}; make them agree.")
        return self._with(y=jax.tree.map(_promoted, self.y, out)), x0

    def _result_like(self, x0: PyTree, x: PyTree) -> PyTree:
        if callable(self.A):
            return super()._result_like(self._like if x0 is None else x0, x)
        start = self.y if x0 is None else _inputs.as_array(x0, "x0")
        return x.astype(self.A.dtype) if self.A.dtype == self.y.dtype == start.dtype else x

    def _apply(self, x: PyTree) -> PyTree:
        if not callable(self.A):
            return matmul(self.A, x)
        return jax.tree.map(lambda a, y: a.astype(y.dtype), self.A(x), self.y)

    def _adjoint(self, x: PyTree, residual: PyTree) -> PyTree:
        if not callable(self.A):
            return adjoint_product(self.A, residual)
        try:
            (out,) = jax.linear_transpose(self._apply, x)(jax.tree.map(jnp.conj, residual))
        except (NotImplementedError, AssertionError) as error:
            raise ValueError(
                "A must be linear, in operations that JAX can transpose; otherwise use jp.Smooth."
            ) from error
        return jax.tree.map(jnp.conj, out)

    @property
    def _gram_form(self) -> bool:
        return not callable(self.A) and self.A.shape[1] < 2 * self.A.shape[0]

    def _gradient(self) -> Callable[[PyTree], PyTree]:
        if not self._gram_form:
            return lambda x: self._adjoint(x, _linalg.subtract(self._apply(x), self.y))
        times_gram, correlation = _gram_product(self.A), adjoint_product(self.A, self.y)
        return lambda x: times_gram(x) - correlation

    def _lanczos(self, x: PyTree) -> Array:
        if self._gram_form:
            return spectrum.upper_bound(_gram_product(self.A), x)
        linear_part = jax.linearize(self._apply, x)[1]  # An offset in A must not count.
        return spectrum.upper_bound(lambda v: self._adjoint(v, linear_part(v)), x)

    @property
    def _rho_is_computed(self) -> bool:
        tall = not callable(self.A) and self.A.shape[0] >= self.A.shape[1]
        return tall and self._strong_convexity is None

    def _curvature(self, x: PyTree, thorough: bool) -> tuple[Array, Array]:
        rho, kappa = super()._curvature(x, thorough)
        small = not callable(self.A) and min(self.A.shape) <= _LARGEST_FACTORISED
        if thorough and self._rho_is_computed:
            rho, most = spectrum.safe_extremes(self.A)
            kappa = most if kappa is None else kappa
        if kappa is None:
            kappa = (
                spectrum.greatest(self.A, 0.0 if thorough else 0.1) if small else self._lanczos(x)
            )
        return jnp.zeros_like(kappa) if rho is None else rho, kappa

    def _sharpened(self, rho: Array | None, eta: Array) -> Array | None:
        return spectrum.lower_bound(self.A, eta) if self._rho_is_computed else rho

    def _gradient_scale(self, x: PyTree, kappa: Array) -> Array:
        n_terms = sum(a.size for a in jax.tree.leaves((x, self.y)))
        terms = kappa * _linalg.norm(x) + jnp.sqrt(kappa) * _linalg.norm(self.y)
        return (4 + n_terms**0.5 / 2) * terms

    def _weakest_curvature(self) -> Callable[[PyTree], Array] | None:
        return None if callable(self.A) else lambda x: spectrum.weakest_on_support(self.A, x)


def dense_problem(A: ArrayLike, y: ArrayLike) -> tuple[Array, Array]:
    """A matrix and its measurements, checked against each other."""
    A, y = _inputs.as_array(A, "A"), _inputs.as_array(y, "y")
    if A.ndim != 2 or not A.size:
        raise ValueError(
            f"A must be a matrix with rows and columns, got shape {A.shape}; "
            "for several problems, use jax.vmap."
        )
    if y.ndim not in (1, 2) or y.shape[0] != A.shape[0] or not y.size:
        raise ValueError(
            f"y must have one entry for each of A's {A.shape[0]} rows, got shape {y.shape}; "
            "check that A is not transposed."
        )
    if y.shape[1:] == (1,):
        raise ValueError(f"y is a column of shape {y.shape}; pass np.ravel(y).")
    return A, y


def _promoted(y: Array, out: jax.ShapeDtypeStruct) -> Array:
    if jnp.iscomplexobj(y):
        return y.astype(_inputs.working_dtype(out.dtype, jnp.complex64))
    return y.astype(_inputs.working_dtype(out.dtype))


def _gram_product(A: Array) -> Callable[[Array], Array]:
    """x -> A^H A x, in the form that is fastest under `vmap`."""
    gram = matmul(adjoint(A), A)

    def times(x: Array) -> Array:
        if x.ndim == 1 and x.size <= 4:  # A library call for each tiny product would dominate.
            return sum((gram[:, j] * x[j] for j in range(1, x.size)), gram[:, 0] * x[0])
        # With x on the left, a sweep's lanes share one product.
        return adjoint_product(gram, x)

    return times
