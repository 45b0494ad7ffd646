"""Solves many problems that share a matrix, in rounds that only the unfinished ones take.

    repeat a few times:
        take some steps of ADMM
        take Newton steps on the face that it has found, and judge their end

What a problem does depends on that problem alone. The few that are left go to the general solver.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxprox._jax.queues import Lanes, updated
from jaxprox.losses.regression import Regression
from jaxprox.solvers.batch import admm, faces
from jaxprox.solvers.batch.system import ROOMS
from jaxprox.solvers.newton.stages import Outcome
from jaxprox.solvers.penalised import Penalised
from jaxprox.solvers.solution import RUNNING, Status

_STEPS = 0, 30, 30, 40, 60, 120
"""Those of ADMM in each round. The first is for starts that may be on the right face already."""
_COUPLING, _LEAST_COUPLING = 0.3, 0.03
"""For a convex penalty. Once a face is known, the root of its least curvature serves better."""
_GROWTH = 1.4
"""That of the coupling in a round, for a penalty that is not convex."""
_FEWEST_LANES, _MOST_LANES, _CHUNKS = 8, 64, 16
_CACHED_ENTRIES, _LANES_BEYOND_THE_CACHE = 2**17, 128


class _State(NamedTuple):
    point: admm.Point
    status: Array
    steps: Array
    move: Array


class _Start(NamedTuple):
    target: Array
    limit: Array
    """Half the steps are kept for the general solver, but none after the first stage of a jump.
    Its faces can be large, and a low `max_steps` would then send every problem on one by one."""
    near: Array
    """Whether the first round should try its face."""
    staged: Array


def chunk_size(lanes: Lanes) -> int:
    """A chunk is computed whole, however few lanes are wanted. It reads the matrix once for all."""
    if math.prod(lanes.tree[0].A.shape) > _CACHED_ENTRIES:
        return -(-lanes.size // -(-lanes.size // _LANES_BEYOND_THE_CACHE))
    return min(max(lanes.size // _CHUNKS, _FEWEST_LANES), _MOST_LANES)


def solve(shared: Regression, spectrum: admm.Spectrum, lanes: Lanes) -> Outcome:
    """A lane holds the arguments of `stages.solved`.

    One that has not converged ends at the better of its start and its last point. It is `RUNNING`
    unless it has used up its steps.
    """
    chunk = chunk_size(lanes)

    def penalised(lane: Any) -> Penalised:
        return Penalised.of(lane[1], lane[2])

    def stage(pair: Any, s: _State) -> _State:
        point = admm.first_stage(spectrum, penalised(pair[0]), pair[1])
        return s._replace(point=point, steps=s.steps + admm.FIRST_STAGE)

    def judge(pair: Any, s: _State) -> _State:
        lane, limit = pair
        objective, penalty, settings = shared.for_response(lane[0].y), penalised(lane), lane[3]
        out = faces.settle(objective, penalty, spectrum, s.point, settings.tol, limit - s.steps)
        suited = jnp.clip(2 * out.curvature**0.5, _LEAST_COUPLING, 1)
        known = (penalty.eta == 0) & (out.curvature > 0)
        kept = s.point._replace(coupling=jnp.where(known, suited, s.point.coupling))
        point = optax.tree.where(out.status == RUNNING, kept, out.point)
        return _State(point, out.status, s.steps + out.steps, out.move)

    def advance(state: _State, count: Array) -> tuple[_State, None]:
        def iterate(pair: Any, s: _State) -> _State:
            penalty = penalised(pair[0])
            growth = jnp.where(penalty.eta == 0, 1, _GROWTH ** (1 / count.astype(s.move.dtype)))
            point = admm.run(spectrum, penalty, pair[1], s.point, count, growth)
            return s._replace(point=point, steps=s.steps + count)

        running = state.status == RUNNING
        wanted = running & (state.steps + count < start.limit)
        spent = running & ~wanted & (start.limit == settings.max_steps)
        state = state._replace(status=jnp.where(spent, np.int32(Status.STEP_LIMIT), state.status))
        state = updated(iterate, with_targets, state, wanted & (count > 0), chunk)
        sizes = (state.point.z != 0).sum(1, dtype=jnp.int32)
        wanted &= start.near | (count > 0)
        return updated(judge, lanes.beside(start.limit), state, wanted, chunk, sizes, ROOMS), None

    state, start = lanes.side_by_side(lambda lane: _begin(shared, spectrum, *lane))
    with_targets, (_, _, _, settings, _) = lanes.beside(start.target), lanes.tree
    if settings.default_start:
        state = updated(stage, with_targets, state, start.staged, chunk)
    state = lax.scan(advance, state, jnp.array(_STEPS, jnp.int32))[0]
    return lanes.beside(state).side_by_side(lambda pair: _outcome(shared, pair[1], *pair[0][:3]))


def _begin(
    shared: Regression,
    spectrum: admm.Spectrum,
    loss: Any,
    penalty: Any,
    x0: Array,
    settings: Any,
    is_first: Array,
) -> tuple[_State, _Start]:
    penalty, is_first = Penalised.of(penalty, x0), is_first & settings.default_start
    c, convex, jumps = penalty.coordinates, penalty.eta == 0, penalty.eta == jnp.inf
    limit = jnp.where(is_first & jumps, settings.max_steps, settings.max_steps // 2)
    at_zero = shared.for_response(loss.y).gradient(jnp.zeros_like(x0))
    x, slope = c.flat(x0), c.flat(at_zero + admm.product(spectrum, x0))
    target = admm.target(spectrum, at_zero)

    still = (penalty.prox(x - spectrum.steps * slope, spectrum.steps) == x).all()
    warm, staged = ~is_first | (still & convex), is_first & ~convex
    willing = settings.accelerate & (settings.tol > 0) & jnp.isfinite(target).all()
    willing &= ~staged | (limit > admm.FIRST_STAGE)
    status = jnp.where(willing, np.int32(RUNNING), np.int32(Status.STALLED))
    coupling = jnp.where(convex, _COUPLING, admm.stable_coupling(spectrum, penalty))
    point = admm.Point(x, jnp.where(warm, -slope, 0), coupling)
    state = _State(point, status, jnp.int32(0), jnp.zeros((), x.dtype))
    return state, _Start(target, limit, warm | staged, staged & willing)


def _outcome(shared: Regression, s: _State, loss: Any, penalty: Any, x0: Array) -> Outcome:
    """A stationary point counts only if it lies below the start."""
    objective, penalty = shared.for_response(loss.y), Penalised.of(penalty, x0)
    c, (z, subgradient, coupling) = penalty.coordinates, s.point
    before, after = (objective.value(c.tree(x)) + penalty.value(x) for x in (c.flat(x0), z))
    descended = after <= before + 16 * penalty.eps * abs(before)
    converged = (s.status == Status.CONVERGED.value) & (descended | (penalty.eta == 0))
    x = jnp.where(converged | descended, z, c.flat(x0))
    ended = converged | (descended & (s.status == Status.STEP_LIMIT.value))
    status = jnp.where(ended, s.status, RUNNING)
    return Outcome(x, -subgradient, c.flat(shared.scales), 1 / coupling, status, s.steps, s.move)
