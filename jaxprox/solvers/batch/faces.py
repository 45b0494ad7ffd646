"""Newton steps on the face that ADMM has found, and the verdict on where they end.

They are the passes of `newton/proximal_newton.py` with no search. Each takes its gradient from A
and the residual, and `newton/stopping.py` judges them. They end as soon as the face proves wrong.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox._arrays import noise
from jaxprox._jax.batching import when
from jaxprox._jax.reductions import sums
from jaxprox.losses.interface import Objective
from jaxprox.solvers.batch import admm
from jaxprox.solvers.batch.system import ROOMS, System
from jaxprox.solvers.newton import flatness, stopping, subproblem, system
from jaxprox.solvers.newton.model import in_units
from jaxprox.solvers.newton.step import LOST_MOVE, Iterate, right_side
from jaxprox.solvers.newton.system import Diagonal, Face
from jaxprox.solvers.penalised import Penalised, positive
from jaxprox.solvers.solution import RUNNING, Status, first_that_holds

_MOST_PASSES, _LONGEST_SOLVE, _FORCING = 10, 300, 1e-3
_PAST_A_JUMP = 2
"""On a large face, a shorter step keeps a prox that jumps from trades that gain little."""
_KEPT_FACE = 8
"""On the right face, the prox moves the end of a step by no more than this many roundings."""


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
    solver = System(face, model, spectrum)

    def advance(s: _State) -> _State:
        limit = jnp.where(s.going, jnp.minimum((budget - s.steps) // 4, _LONGEST_SOLVE), 0)
        x = s.z + s.z * (eps * noise(s.z, s.steps))  # So that the gradient is rounded afresh.
        at = objective.expand(c.tree(x * unit))
        local = model._replace(
            x=x, gradient=c.flat(at.gradient) / unit, residual=at.residual / unit
        )
        subgradient = system.linearised_prox(model.penalty, s.z, s.half, steps)[1]
        b = right_side(face, Iterate(x, local.gradient, subgradient, None))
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
            lambda: flatness.probe(local, solver, b, jnp.where(probing, limit, 0)),  # type: ignore[arg-type]
            flatness.nothing(x),
        )
        unsolved = jnp.where(whole, out.residual, jnp.inf)
        evidence = subproblem.Evidence(
            move, unsolved, whole, False, probe._replace(level=np.False_)
        )
        end: Any = subproblem.State(Iterate(z, gradient, -gradient, None), None, evidence, None)  # type: ignore[arg-type]
        reading = stopping.read(local, end, s.record.flatness, jnp.sum)
        record, status = stopping.judge(s.record, reading, tol, whole, np.False_)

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
