"""Douglas-Rachford splitting (Lions and Mercier, 1979), with any shrinkage function.

    u = the prox of step * loss at z,    x = shrink(2 u - z),    z' = z + x - u

u takes one step from the last u, with the most curvature that the loss has. For least squares that
is its prox. For another loss it is the linearised form of ADMM, which has the same limit.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.scipy.sparse.linalg import cg

from jaxprox import _arrays
from jaxprox._arrays import add_scaled, adjoint_product, matmul, weighted
from jaxprox._inputs import ArrayLike, PyTree
from jaxprox._jax.closures import as_pytree
from jaxprox._jax.factorise import svd
from jaxprox.linalg.matrices import Dense
from jaxprox.losses.base import Loss
from jaxprox.losses.regression import Regression
from jaxprox.solvers.methods.base import Method
from jaxprox.solvers.methods.forward_backward import Map, Shrinking


class _Curvature(NamedTuple):
    product: Map
    vectors: Array | None = None
    """For a dense matrix: its right singular vectors, as rows."""
    values: Array | None = None
    ridge: Array | None = None


class _State(NamedTuple):
    x: PyTree
    half: PyTree
    z: PyTree
    u: PyTree
    gradient: Map
    curvature: _Curvature


class DouglasRachford(Shrinking):
    """Alternates the prox of the loss with a shrinkage, which makes it ADMM on `x = z`.

    It has the fixed points of `ForwardBackward` with the same arguments. For a convex penalty it
    converges at any step, and a long one suits columns that are much alike. A dense A costs one
    SVD, and any other costs conjugate gradients at each step.

    Args:
        shrink: Any function that keeps the shape of x. If it is the prox of `step * g`, the limit
            minimises `loss.value(x) + g(x)`.
        step: Above zero.

    Examples:
        >>> method = jp.methods.DouglasRachford(lambda x: jp.soft(x, 4.0), 4.0)
        >>> print(jp.solve(method, jp.LeastSquares(jnp.eye(2), [3.0, 0.5])).x.round(3))
        [2. 0.]
    """

    def __init__(self, shrink: Callable[[PyTree], PyTree], step: ArrayLike) -> None:
        super().__init__(shrink, step)

    def init(self, loss: Loss, x0: PyTree) -> PyTree:
        """The state holds any factors of A. They serve every step size."""
        loss, x0 = loss._bind(x0)
        objective = loss._objective(x0)
        return _State(x0, x0, x0, x0, as_pytree(objective.gradient, x0), _curvature(objective, x0))

    def update(self, loss: Loss, state: PyTree) -> PyTree:
        """One step."""
        z, u, step = state.z, state.u, self._step(state.x)
        misfit = add_scaled(optax.tree.sub(u, z), step, state.gradient(u))
        u = optax.tree.sub(u, _solved(state.curvature, step, misfit))
        half = optax.tree.add(u, optax.tree.sub(u, z))
        x = self._shrunk(half)
        return state._replace(x=x, half=half, z=optax.tree.add(z, optax.tree.sub(x, u)), u=u)

    def _bound(self, loss: Loss, x0: PyTree) -> Method:
        return self._with_traced_shrink(x0)


def _curvature(objective: object, x: PyTree) -> _Curvature:
    if not (isinstance(objective, Regression) and objective.formulas.is_bounded):
        if (kappa := objective.kappa()) is None:  # type: ignore[attr-defined]
            raise ValueError(
                "DouglasRachford needs a loss whose curvature is bounded; give a Smooth loss its "
                "smoothness=, or use ForwardBackward."
            )
        return _Curvature(as_pytree(lambda v: _arrays.scaled(kappa, v), x))
    product = as_pytree(objective.steepest(), x)
    if not isinstance(objective.A, Dense):
        return _Curvature(product)
    _, s, vectors = svd(_arrays.finite_part(lax.stop_gradient(objective.effective_matrix()))[1])
    ridge = jnp.zeros((), s.dtype) if objective.ridge is None else objective.ridge
    return _Curvature(product, vectors, objective.formulas.usual_curvature * s**2, ridge)


def _solved(curvature: _Curvature, step: Array, b: PyTree) -> PyTree:
    """With 1 + step * H. Derivatives come from its products, since those of an SVD can be NaN."""
    product, vectors, values, ridge = curvature

    def matrix(v: PyTree) -> PyTree:
        return add_scaled(v, step, product(v))

    if vectors is None or values is None or ridge is None:
        unit, eps = _arrays.unit_of(b), float(jnp.finfo(step.dtype).eps)
        return _arrays.scaled(unit, cg(matrix, _arrays.scaled(1 / unit, b), tol=eps**0.6)[0])

    def solve(_: Map, b: Array) -> Array:
        inside, level = matmul(vectors, b), 1 + step * ridge
        out = adjoint_product(vectors, weighted(1 / (level + step * values), inside))
        if len(vectors) == len(b):
            return out
        return out + weighted(1 / level, b - adjoint_product(vectors, inside))

    return lax.custom_linear_solve(matrix, b, solve, lambda _, b: solve(_, b.conj()).conj())
