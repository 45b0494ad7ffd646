"""The forms of a Hessian whose rows couple several classes, the columns of the unknown."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox._arrays import (
    UNUSED,
    add_scaled,
    argmax,
    hosted,
    matmul,
    namespace,
    plus_diagonal,
    weighted,
)
from jaxprox._inputs import PyTree
from jaxprox._jax.factorise import inverse_of_positive
from jaxprox._jax.phases import detached, each
from jaxprox.linalg.hessians import Products, padded_rows
from jaxprox.linalg.matrices import SMALL_GRAM
from jaxprox.linalg.means import shares_of
from jaxprox.linalg.padding import padded
from jaxprox.linalg.sparse import MOST_DENSIFIED

_LEAST_CURVATURE = 1e-24
_LARGEST_GRAM, _LARGEST_COPY = 2048, 2**20


class Chances(NamedTuple):
    """The curvature of rows with several classes: each has its weight times diag(p) - p p^T."""

    p: Array
    likeliest: Array
    """Marks one class in each row. Its p may round to 1, so it is never taken from 1."""
    weights: Array

    def __call__(self, moves: Array) -> Array:
        moves = moves - namespace(moves).where(self.likeliest, moves, 0).sum(1, keepdims=True)
        return weighted(self.weights, self.p * (moves - (self.p * moves).sum(1, keepdims=True)))

    def diagonal(self) -> Array:
        xp = namespace(self.p)
        others = xp.where(self.likeliest, 0, self.p).sum(1, keepdims=True)
        return weighted(self.weights, self.p * xp.where(self.likeliest, others, 1 - self.p))

    def inverse_of_sum(self) -> Array:
        """For vectors that add up to zero. The class that curves most is held still."""
        xp, eps = namespace(self.p), float(jnp.finfo(self.p.dtype).eps)
        eye = xp.eye(self.p.shape[1], dtype=self.p.dtype)
        links = (1 - eye) * matmul(self.p.T, weighted(self.weights, self.p))
        sums = detached(links.sum(1))
        held = (xp.arange(len(eye), dtype=np.int32) == argmax(sums)) | ~(sums > _LEAST_CURVATURE)
        scales = xp.where(held, 0, xp.where(held, 1, sums) ** -0.5)
        scales = scales[:, None] * scales[None]
        unit = scales * plus_diagonal(-links, links.sum(1))
        return scales * inverse_of_positive(plus_diagonal(unit, xp.where(held, 1, 4 * eps)))


class ClassGram(NamedTuple):
    """As `Gram`, on the host."""

    matrix: Array
    """By row, class, row and class."""

    def __call__(self, v: Array) -> Array:
        return matmul(v.ravel(), self.matrix.reshape(v.size, v.size)).reshape(v.shape)

    def diagonal(self) -> Array:
        return namespace(self.matrix).einsum("ikik->ik", self.matrix)

    def padded(self, n: int, m: int | None = None) -> "ClassGram":
        return ClassGram(padded(self.matrix, n, self.matrix.shape[1], n))


class ClassProducts(NamedTuple):
    """As `Products`, for an unknown with a column for each class."""

    A: Any
    curvature: Chances
    inverse: Array | None
    """If there is an intercept, that of its own Hessian."""
    ridge: Array | None

    def __call__(self, v: PyTree) -> PyTree:
        rows = self.A.times(v)
        if self.inverse is not None:
            rows = rows - matmul(self.inverse, self.curvature(rows).sum(0))[None]
        out = self.A.adjoint_times(self.curvature(rows))
        return out if self.ridge is None else add_scaled(out, self.ridge, v)

    def diagonal(self) -> Array:
        """For each entry. It is a little high, as only the class's own intercept takes a share."""

        def of_a_class(curvature: Array) -> Array:
            shares = None if self.inverse is None else shares_of(curvature)
            return Products(self.A, curvature, shares, self.ridge).diagonal()

        return each(of_a_class, self.curvature.diagonal().T).T

    @property
    def is_small(self) -> bool:
        """Whether a Gram matrix is worth its time and its memory."""
        (m, n), p = self.A.shape, self.curvature.p
        small = n * p.shape[1] <= min(max(2 * m, SMALL_GRAM), _LARGEST_GRAM)
        return isinstance(p, np.ndarray) and small and m * n <= 4 * MOST_DENSIFIED

    def gram(self) -> ClassGram:
        """The intercept is taken out after the products, so those are in double precision."""
        (m, n), (p, _, weights) = self.A.shape, self.curvature
        A, classes = self.A.dense_columns(np.arange(n)), np.arange(p.shape[1])
        size, links = _LARGEST_COPY // ((n + 1) * len(classes)) + 1, 0
        for rows in (slice(i, i + size) for i in range(0, m, size)):
            columns = np.c_[A[rows], np.ones(len(p[rows]))] * weights[rows, None] ** 0.5
            block = (columns[:, :, None] * p[rows, None]).reshape(len(columns), -1)
            links = links + block.T @ block
        out = -np.reshape(links, 2 * (n + 1, len(classes)))
        out[:, classes, :, classes] = 0
        out[:, classes, :, classes] = -out.sum(3).transpose(1, 0, 2)
        matrix = hosted(out[:n, :, :n].reshape(2 * [n * len(classes)]))
        if self.inverse is not None:
            cross = out[:n, :, n].reshape(len(matrix), -1)
            inverse = Chances(p.astype(float), UNUSED, weights.astype(float)).inverse_of_sum()
            matrix = matrix - cross @ inverse @ cross.T
        matrix = matrix if self.ridge is None else plus_diagonal(matrix, self.ridge)
        return ClassGram(matrix.astype(p.dtype).reshape(2 * (n, len(classes))))

    def on_columns(self, index: Array, wanted: Array | None = None) -> tuple["ClassProducts", Any]:
        columns, fits = self.A.columns_at(index, wanted)
        return self._replace(A=columns), fits

    def padded(self, n: int, m: int | None = None) -> "ClassProducts":
        m = m or padded_rows(self.A, n)
        chances = Chances(*(padded(a, m) for a in self.curvature))
        return self._replace(A=self.A.padded(m, n), curvature=chances)
