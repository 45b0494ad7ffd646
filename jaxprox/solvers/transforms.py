"""Linear transforms: a user's own, and the differences of total variation."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox import _arrays, _inputs
from jaxprox._inputs import ArrayLike, PyTree
from jaxprox._jax.compiling import jit
from jaxprox._jax.tracing import Traced
from jaxprox._pytree import Frozen
from jaxprox.linalg import matrices, sparse, spectra
from jaxprox.losses import data


def differences(x: ArrayLike, *, axis: int | tuple[int, ...] | None = None) -> Array:
    """Forward differences along every axis, stacked on a new last axis.

    The last difference along each axis is zero, so nothing wraps around. As a `transform`, it
    makes `L1` the anisotropic total variation, and `Grouped(L1)` the isotropic one.

    Args:
        x: A signal, an image or a volume, real or complex.
        axis: The axis or axes to take, if not all. For an image with its colours last, `(0, 1)`.

    Examples:
        >>> print(jp.differences([1.0, 3.0, 6.0])[:, 0], jp.differences(jnp.ones((4, 5))).shape)
        [2. 3. 0.] (4, 5, 2)
    """
    x = _inputs.as_array(x, "x", min_ndim=1)
    axes = tuple(range(x.ndim)) if axis is None else _inputs.axes(axis)
    return _differences(x, _inputs.require_axes(axes, x.shape))


@jit("axes")
def _differences(x: Array, axes: tuple[int, ...]) -> Array:
    def along(axis: int) -> Array:
        after = [(0, int(i == axis % x.ndim and n != 0)) for i, n in enumerate(x.shape)]
        return jnp.pad(jnp.diff(x, axis=axis), after)

    return jnp.stack(list(map(along, axes)), -1)


class Transform(Frozen):
    function: Traced
    differences: bool
    """Whether it is `differences` itself, of which more is known."""

    def operator(self, x: PyTree) -> matrices.Function:
        return matrices.Function(self.function, x, self.function.program.shapes, "transform")

    def zeros(self) -> PyTree:
        """Like its result."""
        return jax.tree.map(_inputs.zeros_like, self.function.program.shapes)

    def squared_norm(self, x: PyTree) -> Array:
        """An upper bound."""
        if self.differences:
            return jnp.full((), 4 * x.ndim, _arrays.tree_dtype(x))
        L = self.operator(x)
        return spectra.upper_bound(lambda v: L.adjoint_times(L.times(v)), x)


def bind(transform: Any, x: PyTree) -> tuple[Transform, PyTree]:
    """A function or a matrix as it is now, in the precision of `x`, and zeros like its result."""
    data.refuse_foreign_operator(transform, "transform")
    function = transform if callable(transform) else _product_with(transform, x)
    precision = _arrays.tree_dtype(x)

    def cast(x: PyTree) -> PyTree:
        out = _inputs.as_tree(function(x), "transform(x)")
        wanted = {False: precision, True: _inputs.working_dtype(precision, jnp.complex64)}
        return jax.tree.map(lambda a: a.astype(wanted[jnp.iscomplexobj(a)]), out)

    bound = Transform(data.traced(cast, "transform", x), transform is differences)
    if _arrays.is_empty(like := bound.zeros()):
        remedy = "return an array or a pytree"
        if getattr(x, "shape", ())[1:] == (1,):
            remedy = "x is a column, as y is, so act on axis 0 or pass np.ravel(y)"
        raise ValueError(f"transform must return at least one number; {remedy}.")
    return bound, like


def _product_with(matrix: ArrayLike, x: PyTree) -> Callable[[Array], Array]:
    matrix = data.as_matrix(matrix, "transform")
    if matrix.ndim != 2 or getattr(x, "ndim", 0) not in (1, 2) or matrix.shape[1] != len(x):
        raise ValueError(
            "transform must be a function, or a matrix with a column for each row of x; got shapes "
            f"{matrix.shape} and {jax.tree.map(jnp.shape, x)}."
        )
    dtype = _inputs.working_dtype(matrix.dtype, x.dtype)
    return lambda x: sparse.stored(matrix.astype(dtype)).times(x.astype(dtype))
