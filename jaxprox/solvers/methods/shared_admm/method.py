"""Solves many problems that share a matrix, in rounds that only the unfinished ones take.

    take one eigendecomposition of the matrix
    repeat a few times:
        take some steps of ADMM, by `admm.py`
        take Newton steps on the face that it has found, and judge their end, by `faces.py`
    hand the few problems that are left to Newton's method

What a problem does depends on that problem alone.
"""

import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxprox._coordinates import Coordinates
from jaxprox._jax import platforms
from jaxprox._jax.queues import Lanes, updated
from jaxprox.losses.least_squares import LeastSquares
from jaxprox.losses.regression import Regression
from jaxprox.solvers.bounds import Certificate
from jaxprox.solvers.driver import Outcome, Together
from jaxprox.solvers.methods.newton.method import Newton, proved
from jaxprox.solvers.methods.shared_admm import admm, faces
from jaxprox.solvers.methods.shared_admm.faces import ROOMS
from jaxprox.solvers.penalised import Penalised
from jaxprox.solvers.problem import Problem
from jaxprox.solvers.solution import RUNNING, Status

_STEPS = 0, 30, 30, 40, 60, 120
"""Those of ADMM in each round. The first is for starts that may be on the right face already."""
_COUPLING, _LEAST_COUPLING = 0.3, 0.03
"""For a convex penalty. Once a face is known, the root of its least curvature serves better."""
_GROWTH = 1.4
"""That of the coupling in a round, for a penalty that is not convex."""
_FEWEST_LANES, _MOST_LANES, _CHUNKS = 8, 64, 16
_CACHED_ENTRIES, _LANES_BEYOND_THE_CACHE = 2**17, 128
_BLOCK_ENTRIES, _SMALLEST_BLOCK = 2**19, 256
_FACTOR_ENTRIES = 2**22
_WIDER = 16
"""An accelerator takes this many times the lanes at once, since it needs to be filled."""


class SharedAdmm(Together):
    name = "shared_admm"
    prove, differentiable = Newton.prove, Newton.differentiable

    @classmethod
    def fitted(cls, problem: Problem, on_host: bool, named: bool) -> Self | None:
        loss = problem.loss
        plain = Newton.fitted(problem, on_host, named) and isinstance(loss, LeastSquares)
        return cls() if plain and loss._has_matrix and admm.applies(loss.A) else None

    def search_all(self, lanes: Lanes) -> Outcome:
        loss, _, x0, settings, *_ = problem = lanes.one(0)
        shared, c = loss._objective(x0).prepared(), Coordinates(x0)
        spectrum = admm.spectrum(shared, Penalised.of(problem.first_stage().penalty, x0))

        def stage(block: Lanes, firsts: Array) -> Outcome:
            out = _rounds(shared, spectrum, block, firsts)
            return updated(_finished, block.beside(firsts), out, out.status == RUNNING, _width())

        def solve(block: Lanes) -> Outcome:
            def advance(carry: tuple[Array, Array], i: Array) -> tuple[Any, Outcome]:
                out = stage(_at_stage(block, i, carry[0]), carry[1])
                usable, new = jnp.isfinite(out.x).all(1), (jax.vmap(c.tree)(out.x), ~firsts)
                return jax.vmap(optax.tree.where)(usable, new, carry), out

            firsts = jnp.ones(block.size, bool)
            if not settings.of_a_path:
                return stage(block, firsts)
            start = block.side_by_side(lambda lane: lane.x0), firsts
            out = lax.scan(advance, start, jnp.arange(len(settings.max_steps), dtype=jnp.int32))[1]
            return jax.tree.map(lambda a: a.swapaxes(0, 1), out)

        return lanes.in_blocks(solve, block_size(c.size))

    def prove_all(self, lanes: Lanes) -> Certificate:
        loss, _, x0, *_ = lanes.one(0)[0]
        shared = loss._objective(x0).prepared()

        def prove(lane: tuple[Problem, Outcome], _: Certificate) -> Certificate:
            return proved(shared.for_response(lane[0].loss.y), *lane, ROOMS)

        def block(lanes: Lanes) -> Certificate:
            out = lanes.side_by_side(lambda lane: lane[1])
            sizes = (out.x != 0).sum(-1, dtype=jnp.int32).reshape(lanes.size, -1).max(1)
            fitting = max(_width() * _FACTOR_ENTRIES // min(loss.A.shape) ** 2, 2)
            chunk = min(_chunk_size(loss.A.shape, lanes.size), fitting)
            blank = Certificate(jnp.zeros(out.status.shape, bool), out.residual)
            return updated(prove, lanes, blank, sizes >= 0, chunk, sizes, ROOMS)

        return lanes.in_blocks(block, block_size(x0.size))


def block_size(entries: int) -> int:
    """The most problems with unknowns of this size that are in progress at one time."""
    return max(_width() * _BLOCK_ENTRIES // entries, _SMALLEST_BLOCK)


def _width() -> int:
    return 1 if platforms.on_cpu() else _WIDER


def _chunk_size(shape: tuple[int, ...], lanes: int) -> int:
    """A chunk is computed whole, however few lanes are wanted. It reads the matrix once for all."""
    if math.prod(shape) > _CACHED_ENTRIES or not platforms.on_cpu():
        return -(-lanes // -(-lanes // (_width() * _LANES_BEYOND_THE_CACHE)))
    return min(max(lanes // _CHUNKS, _FEWEST_LANES), _MOST_LANES)


def _at_stage(block: Lanes, i: Array, x0: Array) -> Lanes:
    def pick(a: Array, mapped: bool) -> Array:
        return lax.dynamic_index_in_dim(a, i, int(mapped), keepdims=False)

    problem, flags = block.tree, block.mapped
    stage = jax.tree.map(pick, *((p.penalty, p.settings.max_steps) for p in (problem, flags)))
    return Lanes(problem.stage(*stage)._replace(x0=x0), flags._replace(x0=True), block.size)


def _finished(lane: tuple[Problem, Array], out: Outcome) -> Outcome:
    (problem, is_first), c = lane, Coordinates(lane[0].x0)
    left = problem.stage(problem.penalty, problem.settings.max_steps - out.steps)
    is_first &= (out.x == c.flat(problem.x0)).all()
    new = Newton().search(left._replace(x0=c.tree(out.x)), is_first)
    return new._replace(steps=out.steps + new.steps)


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


def _rounds(shared: Regression, spectrum: admm.Spectrum, lanes: Lanes, firsts: Array) -> Outcome:
    """`firsts` marks the lanes whose start has been through no first stage.

    A lane that has not converged ends at the better of its start and its last point. It is
    `RUNNING` unless it has used up its steps.
    """
    chunk = _chunk_size(shared.A.shape, lanes.size)

    def penalised(lane: Problem) -> Penalised:
        return Penalised.of(lane.penalty, lane.x0)

    def stage(pair: Any, s: _State) -> _State:
        point = admm.first_stage(spectrum, penalised(pair[0]), pair[1])
        return s._replace(point=point, steps=s.steps + admm.FIRST_STAGE)

    def judge(pair: Any, s: _State) -> _State:
        lane, limit = pair
        objective, penalty, settings = (
            shared.for_response(lane.loss.y),
            penalised(lane),
            lane.settings,
        )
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

    state, start = lanes.beside(firsts).side_by_side(lambda pair: _begin(shared, spectrum, *pair))
    with_targets, settings = lanes.beside(start.target), lanes.tree.settings
    if settings.default_start:
        state = updated(stage, with_targets, state, start.staged, chunk)
    state = lax.scan(advance, state, jnp.array(_STEPS, jnp.int32))[0]
    return lanes.beside(state).side_by_side(lambda pair: _outcome(shared, pair[1], *pair[0][:3]))


def _begin(
    shared: Regression,
    spectrum: admm.Spectrum,
    problem: Problem,
    is_first: Array,
) -> tuple[_State, _Start]:
    loss, _, x0, settings, *_ = problem
    penalty, is_first = Penalised.of(problem.penalty, x0), is_first & settings.default_start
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
    return Outcome(x, status, s.steps, s.move, (-subgradient, c.flat(shared.scales), 1 / coupling))
