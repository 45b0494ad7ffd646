"""The Newton system of `newton/system.py`, for a problem whose matrix others share.

A small face is gathered and factorised. A large one gets conjugate gradients, whose products the
problems take together.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._arrays import (
    adjoint,
    matmul,
    noise,
    placed,
    plus_diagonal,
    positions,
    taken,
    weighted,
)
from jaxprox._jax.batching import in_least_room, when
from jaxprox.linalg.cholesky import inverse_factor
from jaxprox.linalg.krylov import Solved, conjugate_gradients
from jaxprox.solvers.batch.admm import Spectrum
from jaxprox.solvers.newton import system
from jaxprox.solvers.newton.model import Model
from jaxprox.solvers.newton.system import Diagonal, Face

ROOMS = 16, 32, 64
"""The sizes at which a face is factorised."""


class System:
    def __init__(self, face: Face, model: Model, spectrum: Spectrum) -> None:
        like, (rank, n) = face.root, spectrum.R.shape
        self.face, self._model, self._spectrum = face, model, spectrum
        self.damping = system.damping(like.dtype) * jnp.maximum(spectrum.values[-1] / 2, 1)
        """Curvature below twice this may be the spectrum's rounding."""
        diagonal = isinstance(face.jacobian, Diagonal)
        self.moving = (face.jacobian.slopes if diagonal else face.jacobian(noise(like, 0))) != 0
        self.size = self.moving.sum(dtype=jnp.int32)
        # With more entries than the Hessian has rank, such a face would be singular.
        self._most = len(like) // n * (rank if diagonal and spectrum.ridge is None else n)
        self._room = min(self._most, ROOMS[-1])
        self._index, self._fits = positions(self.moving, self._room), self.size <= self._room
        count = jnp.where(self._fits, self.size, 0)
        self._inverse, flat = in_least_room(self._factor, ROOMS, self._room, count)
        self.curvature = jnp.where(self._fits & (flat > 0), 1 / flat, 0)
        """About the least on the face, or 0 if it is not known."""

    def _factor(self, room: int) -> tuple[Array, Array]:
        """W with W^T W the matrix's inverse, and the trace of the inverse Hessian on the face."""
        face, index = self.face, self._index[:room]
        root, steps, spare = (
            taken(face.root, index, 1),
            taken(face.steps, index, 1),
            index == len(face.root),
        )
        if isinstance(face.jacobian, Diagonal):
            slopes = taken(face.jacobian.slopes, index)
            gains, bends = slopes / root, slopes * (1 - slopes) / (steps * root**2)
            matrix = gains[:, None] * self._hessian(index) * gains[None]
            inverse = inverse_factor(plus_diagonal(matrix, jnp.where(spare, 1, bends)))
            moves = inverse * slopes[None]
        else:
            units = jax.nn.one_hot(index, len(face.root), dtype=root.dtype)
            slopes = jax.vmap(lambda e: taken(face.jacobian(e), index))(units)
            gains, rest = (
                slopes / root[:, None],
                (jnp.eye(room, dtype=root.dtype) - slopes) / root[:, None],
            )
            matrix = matmul(matmul(gains, self._hessian(index)) + rest / steps[None], gains.T)
            # J may tie entries together, which leaves directions that move nothing.
            inverse = inverse_factor(plus_diagonal(matrix, jnp.where(spare, 1, self.damping)))
            moves = matmul(inverse, gains * root[None])
        return jnp.pad(inverse, (0, self._room - room)), (moves**2).sum()

    def _hessian(self, index: Array) -> Array:
        """It couples the entries in one column of the unknown alone."""
        s, c = self._spectrum, self._model.penalty.coordinates
        rows, places = jnp.divmod(index, c.size // c.n_rows)
        columns = weighted(taken(s.root, rows), taken(s.R.T, rows))
        if c.complex:
            places, imaginary = jnp.divmod(places, 2)
            columns = jnp.where(imaginary[:, None] == 1, 1j * columns, columns)
        out = matmul(columns, adjoint(columns)).real
        out = out if c.size == c.n_rows else jnp.where(places[:, None] == places[None], out, 0)
        return out if s.ridge is None else plus_diagonal(out, s.ridge)

    def solve(self, b: Array, forcing: Array | float, limit: Array) -> Solved:
        """A factor's solve counts as one product."""
        part = matmul(matmul(self._inverse, taken(b, self._index)), self._inverse)
        solved = self._fits & jnp.isfinite(part).all() & (limit > 0)
        out = Solved(
            placed(part, self._index, len(b)), jnp.zeros((), b.dtype), solved, jnp.int32(1)
        )
        if self._most == self._room:
            return out
        limit = jnp.where(~self._fits & (self.size <= self._most), limit, 0)
        matrix = self.face.matrix(self._model.product, 0.0)
        return when(limit > 0, lambda: conjugate_gradients(matrix, b, forcing, limit), out)
