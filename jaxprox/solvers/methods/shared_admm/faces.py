"""Newton steps on the face that ADMM has found, and the verdict on where they end.

They are the passes of `newton/method.py` with no search. Each takes its gradient from A
and the residual, and `newton/stopping.py` judges them. They end as soon as the face proves wrong.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._arrays import (
    FALSE,
    UNUSED,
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
from jaxprox._jax.reductions import sums
from jaxprox.linalg.cholesky import inverse_factor
from jaxprox.linalg.krylov import Solved, conjugate_gradients
from jaxprox.losses.interface import Objective
from jaxprox.solvers.methods.newton import stopping, subproblem, system
from jaxprox.solvers.methods.newton.model import Model, in_units
from jaxprox.solvers.methods.newton.step import LOST_MOVE, Iterate, right_side
from jaxprox.solvers.methods.newton.system import Diagonal, Face, damping, no_probe, probe_of
from jaxprox.solvers.methods.shared_admm import admm
from jaxprox.solvers.methods.shared_admm.admm import Spectrum
from jaxprox.solvers.penalised import Penalised, positive
from jaxprox.solvers.solution import RUNNING, Status, first_that_holds

_MOST_PASSES, _LONGEST_SOLVE, _FORCING = 10, 300, 1e-3
_PAST_A_JUMP = 2
"""On a large face, a shorter step keeps a prox that jumps from trades that gain little."""
_KEPT_FACE = 8
"""On the right face, the prox moves the end of a step by no more than this many roundings."""
ROOMS = 16, 32, 64
"""The sizes at which a face is factorised."""


class Verdict(NamedTuple):
    point: admm.Point
    status: Array
    """`RUNNING` if the face was wrong. `STALLED` if another face would do no better."""
    steps: Array
    move: Array
    curvature: Array
    """The least on the face, or 0 if it was not found."""


class _State(NamedTuple):
    z: Array
    half: Array
    record: stopping.Record
    steps: Array
    status: Array
    going: Array


def settle(
    objective: Objective,
    penalty: Penalised,
    spectrum: admm.Spectrum,
    start: admm.Point,
    tol: Array,
    budget: Array,
) -> Verdict:
    c, eps = penalty.coordinates, penalty.eps
    scales = positive(c.flat(objective.scales))
    costly = (penalty.eta == jnp.inf) & (jnp.count_nonzero(start.z) > ROOMS[-1])
    coupling = jnp.maximum(start.coupling, 1) * jnp.where(costly, _PAST_A_JUMP, 1)
    hessian = lambda v: admm.product(spectrum, v)  # noqa: E731
    model = in_units(start.z, start.subgradient, scales, 0 * tol, hessian, penalty)
    unit, root, steps = model.penalty.unit, model.root, spectrum.steps / coupling
    half = model.x + steps * model.gradient
    z = model.penalty.prox(half, steps)
    jacobian = system.linearised_prox(model.penalty, z, half, steps)[0]
    if penalty.traits.entrywise:
        jacobian = Diagonal(jacobian(jnp.ones_like(z)))
    face = Face(jacobian, steps, root)
    solver = SharedSystem(face, model, spectrum)

    def advance(s: _State) -> _State:
        limit = jnp.where(s.going, jnp.minimum((budget - s.steps) // 4, _LONGEST_SOLVE), 0)
        x = s.z + s.z * (eps * noise(s.z, s.steps))  # So that the gradient is rounded afresh.
        at = objective.expand(c.tree(x * unit))
        local = model._replace(
            x=x, gradient=c.flat(at.gradient) / unit, residual=at.residual / unit
        )
        subgradient = system.linearised_prox(model.penalty, s.z, s.half, steps)[1]
        b = right_side(face, Iterate(x, local.gradient, subgradient, UNUSED))
        out = solver.solve(b, _FORCING, limit)
        move = face.move(out.x)
        gradient = local.gradient + model.product(move)
        half = (x + move) - steps * gradient
        z = model.penalty.prox(half, steps)

        *squares, changes = sums(
            (root * (z - (x + move))) ** 2,
            (root * move) ** 2,
            (root * half) ** 2,
            ((z == 0) != (s.z == 0)) | (~solver.moving & (z != s.z)),
        )
        strayed, distance, size = (square**0.5 for square in squares)
        rounding = eps * (size + local.residual)
        whole = out.solved & (changes == 0) & (strayed <= _KEPT_FACE * rounding)
        probing = s.going & whole & ~s.record.flatness.lasting
        probe = when(
            probing,
            lambda: probe_of(local, solver, b, jnp.where(probing, limit, 0)),  # type: ignore[arg-type]
            no_probe(x),
        )
        unsolved = jnp.where(whole, out.residual, jnp.inf)
        evidence = subproblem.Evidence(move, unsolved, whole, False, probe._replace(level=FALSE))
        end = subproblem.State(Iterate(z, gradient, -gradient, UNUSED), UNUSED, evidence, UNUSED)
        reading = stopping.read(local, end, s.record.flatness, jnp.sum)
        record, status = stopping.judge(s.record, reading, tol, whole, FALSE)

        # A penalty that bends is only approached, as its Jacobian stays that of the start.
        going = whole | (out.solved & (changes == 0) & (strayed < distance / 4))
        going &= record.passes < _MOST_PASSES
        hopeless = ~going & out.solved & (strayed <= LOST_MOVE * rounding)
        status = first_that_holds(
            (hopeless & (status == RUNNING), Status.STALLED), otherwise=status
        )
        return _State(
            z, half, record, s.steps + 1 + out.products, status, going & (status == RUNNING)
        )

    # A pass counts as two steps at least.
    first = _State(z, half, stopping.blank(z.dtype), jnp.int32(0), jnp.int32(RUNNING), budget > 1)
    s = lax.while_loop(lambda s: s.going, advance, first)
    point = admm.Point(s.z * unit, (s.half - s.z) / steps * unit, coupling)
    return Verdict(point, s.status, s.steps, s.record.step, solver.curvature)


class SharedSystem:
    """The Newton system. A small face is factorised, and a large one gets conjugate gradients."""

    def __init__(self, face: Face, model: Model, spectrum: Spectrum) -> None:
        like, (rank, n) = face.root, spectrum.R.shape
        self.face, self._model, self._spectrum = face, model, spectrum
        self.damping = damping(like.dtype) * jnp.maximum(spectrum.values[-1] / 2, 1)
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
