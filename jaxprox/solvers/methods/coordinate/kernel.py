"""Minimises a quadratic model plus the penalty, for some stages of a path, as one native kernel.

    for each stage, repeat:
        sweep until no entry joins or leaves
        if the sweeps have cost as much as a factor would: update the factor of the face
        stop if the last sweep and Newton's step are both short
        take that step; if a kink cuts it, keep to the smaller face and skip the next sweeps

A large face that the sweeps settle quickly is never factorised. They then go on until their moves
are far below tol, since no Newton step measures the error.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox._arrays import FALSE, UNUSED, float64, hosted, int32
from jaxprox._jax.loops import at, put, repeat, set_row
from jaxprox._jax.phases import phase
from jaxprox.solvers.methods.coordinate import faces, factors, sweeps
from jaxprox.solvers.methods.coordinate.faces import Face, Point
from jaxprox.solvers.methods.coordinate.factors import Factor
from jaxprox.solvers.methods.coordinate.model import EPS, NOISE, Model
from jaxprox.solvers.methods.coordinate.terms import Terms

_MOST_SWEEPS, _PLAIN_SWEEPS = 8, 1000
"""Those of a round, with acceleration and without."""
_SHORT_STEP, _SHORT_SWEEP = 1e-3, 1e-7
"""Relative to tol. Even a step within tol could bring in the twin of a column."""
_UNSEEN = 1e3
"""It stands for the inverse's trace on a face that the sweeps have settled alone."""
_MOST_WORK = 1e9
"""The multiplications after which it pauses, so that Python can see a Ctrl-C."""
_LONGEST_STEP = 4
"""Relative to x and the residual."""
_PATIENCE = 8
_FEW, _QUICKER = 48, 16
"""LAPACK factorises a face while this many entries, and this share of it, would join."""


class Task(NamedTuple):
    """It reaches the kernel as one array."""

    count: Any
    first: Any
    """The stage to begin with: 0, or -1 for the lasso that stands in."""
    stop: Any
    max_steps: Any
    steps: Any
    """Those that the first stage has taken already."""
    tol: Any
    forcing: Any
    """If it is above 0, the sweeps may end once their moves have fallen by this factor."""
    radius: Any
    """The largest scaled x for which the model is trusted."""
    residual: Any
    precision: Any
    """The rounding of the user's data, within which columns count as copies."""
    accelerate: Any
    renew: Any
    """Whether the factor is that of another model."""
    delegates: Any
    """Whether to pause for the caller's factor, rather than let many entries join one by one."""


class Report(NamedTuple):
    """What a stage has shown. Errors are relative to x."""

    steps: Any
    error: Any
    """That on the model. It is inf if it is not known."""
    rounding: Any
    """A pessimistic estimate of what the Gram matrix's rounding adds."""
    grain: Any
    """What the rounding of the penalty's slope hides, however often the gradient is taken anew."""
    size: Any
    """The scaled length of x."""
    raw_size: Any
    copies: Any
    trace: Any
    eta: Any
    value: Any
    """That of the penalty."""
    paused: Any
    """1 if Python is to have a turn, or 2 if it is to bring a factor."""


class _State(NamedTuple):
    point: Point
    half: Array
    factor: Factor
    flat: Array
    found: Array
    """For each stage: x, the penalty's slope, and the report."""
    stage: Any = int32(0)
    steps: Any = float64(0)
    size: Any = float64(0)
    work: Any = float64(0)
    ended: Any = FALSE
    # These start anew with each stage.
    rounds: Any = int32(0)
    stepped: Any = FALSE
    holding: Any = FALSE
    idle: Any = int32(0)
    first_move: Any = float64(0)
    best: Any = float64(np.inf)
    copies: Any = float64(0)


_OF_A_STAGE = tuple(_State._field_defaults.values())[-7:]


def most_stages(capacity: int) -> int:
    return max(2**14 // capacity, 8)


@phase("factorises")
def solve(
    gram: Array,
    vectors: Array,
    spans: Array | None,
    terms: Terms,
    factor: Factor,
    numbers: Array,
    factorises: bool,
) -> tuple[Array, Factor, Array, Array]:
    """`vectors` are x, the gradient and the diagonal. A stage that is not reached has no steps.

    Unless it `factorises`, it pauses where it would. Most of its code is then never compiled.

    Returns:
        For each stage x, the penalty's slope and the `Report`; the factor; a level direction;
        and the penalty's curvature at the last x.
    """

    def advance(s: _State) -> _State:
        # XLA would move what depends on these alone out of the loop, each into a kernel.
        task, (x, gradient, diagonal) = lax.optimization_barrier((numbers, vectors, s.work))[:2]
        task = Task(*task)
        model = Model(task.count.astype(jnp.int32), gram, diagonal, spans, terms)
        count = jnp.where(s.work == 0, model.count, 0)
        x, gradient = (
            set_row(count, s.point.x, 1.0, x),
            set_row(count, s.point.gradient, 1.0, gradient),
        )
        stage, steps = _chosen(
            s.work == 0, (task.first.astype(jnp.int32), task.steps), (s.stage, s.steps)
        )
        s = s._replace(point=Point(x, gradient, s.point.face), stage=stage, steps=steps)
        model = model._replace(stage=jnp.maximum(stage, 0), stand_in=stage < 0)
        return _round(model, task, s, factorises)

    zeros, stages = (
        hosted(np.zeros(len(gram))),
        len(terms.leaves[0]) if terms.leaves else most_stages(len(gram)),
    )
    point, found = (
        Point(zeros, zeros, Face(zeros, zeros, float64(0))),
        jnp.zeros((stages, 3, len(gram))),
    )
    s = lax.while_loop(lambda s: ~s.ended, advance, _State(point, zeros, factor, zeros, found))
    return s.found, s.factor, s.flat, s.point.face.bend


def _round(model: Model, task: Task, s: _State, factorises: bool) -> _State:
    count, begins = model.count.astype(float), s.work == 0
    swept, n_sweeps, rows, first_move = _sweeps(model, task, s)
    extent = jnp.where(s.holding, 0, model.count)
    face = faces.described(model, extent, swept.x, swept.half, s.point.face)
    point, sizes = Point(swept.x, swept.gradient, face), faces.sizes(model, swept.x, face)
    size, raw_size, moved = jnp.sqrt(sizes.scaled), jnp.sqrt(sizes.raw), jnp.sqrt(swept.moved)
    scale, steps = size + task.residual, s.steps + n_sweeps
    first_move = jnp.where(s.rounds == 0, first_move, s.first_move)
    settled = moved <= jnp.maximum(_SHORT_SWEEP * task.tol * size, task.forcing * first_move)
    settled &= n_sweeps > 0
    halts = (steps >= task.max_steps) | ~(size < task.radius) | ~(moved < jnp.inf)
    halts |= s.idle >= _PATIENCE

    factor, lacking, n_free = s.factor, sizes.free, sizes.free
    if factorises:
        renew = (begins & (task.renew > 0)) | (s.idle == _PATIENCE // 2) | (model.spans is not None)
        factor = factors.emptied(factor, renew | jnp.isnan(factor.traces[0]))
        lacking = factors.lacking(model, factor, face)
    factor = factor._replace(credit=factor.credit + 2 * n_sweeps)
    many = (task.delegates > 0) & (lacking > _FEW + n_free / _QUICKER) & ~s.holding
    direct = (jnp.where(many, _FEW + n_free / _QUICKER, lacking) <= factor.credit) | s.holding
    # After a Newton step, what error is left may lie where the sweeps cannot see it.
    measures = s.stepped | (factorises & (n_free <= _FEW)) | (direct & (factor.inverse.rank > 0))
    direct = jnp.where(settled, measures & (task.forcing == 0), direct) & (steps < task.max_steps)
    settled &= (steps < task.max_steps) | ~s.stepped
    asks = direct & many & ~halts
    direct, settled = direct & ~asks, settled & ~asks
    cost, work = jnp.maximum(n_free, 1) * count, s.work + 1 + count * rows
    if factorises:
        factor = factors.trimmed(model, factor, face, jnp.where(direct, model.count, 0))
        level = (32 * task.precision) ** 2, NOISE * scale, 16 * task.precision * task.residual
        most = jnp.where(direct, 1 + _MOST_WORK / cost, -1)
        found = factors.direction(model, factor, point, s.flat, most, level)
        work += cost * (most - found.joins_left + 4 * direct.astype(float))
    else:
        found = factors.Direction(factor, UNUSED, s.flat, int32(-1), UNUSED, UNUSED)
        work = jnp.where(direct, jnp.inf, work)
    newton = direct & (found.slot >= model.count) & (found.ray == 0)

    def relative(scaled: Array, raw: Array) -> Array:
        return jnp.where(scaled == 0, 0, jnp.maximum(scaled / size, raw / raw_size))

    trace, raw_trace = found.factor.traces if factorises else hosted(np.zeros(2))
    length, raw_length = jnp.sqrt(found.squares) if factorises else hosted(np.zeros(2))
    unseen = jnp.where(n_free > 0, _UNSEEN / size, 0)
    reach = jnp.where(newton, relative(trace, jnp.sqrt(trace * raw_trace)), unseen)
    rounding, grain, swept_error = (
        jnp.where(a == 0, 0, a * reach)
        for a in (EPS * scale, EPS / 2 * jnp.sqrt(sizes.pull), moved)
    )
    longest = jnp.maximum(length, moved)
    error = jnp.where(newton, relative(longest, raw_length), swept_error)
    error = jnp.where(jnp.where(direct, newton & ~s.holding, settled), error, jnp.inf)
    short = (error <= _SHORT_STEP * task.tol + 4 * rounding) & (s.stepped | (length == 0))
    done = jnp.where(direct, short & (error < jnp.inf), settled)
    paused = ((work > _MOST_WORK) | asks) & ~s.holding & ~done & ~halts
    finished, eta = done | halts | paused, _weak_convexity(model)

    share: Array = float64(0)
    step = faces.Step(point, share, None, share, FALSE, UNUSED)
    noise = 16 * EPS * (abs(face.value) + size * (jnp.sqrt(sizes.pull) + EPS * scale))
    if factorises:
        share = jnp.minimum(
            jnp.where(found.ray == 0, 1, abs(found.ray)), _LONGEST_STEP * scale / length
        )
        share = jnp.where(finished | (length == 0), 0, share)
        step = faces.step(model, point, found.move, share, eta, noise)

    error = jnp.where(moved < jnp.inf, error, jnp.nan)
    seen = (
        size,
        raw_size,
        found.copies,
        trace,
        eta,
        face.value,
        jnp.where(asks, 2, paused.astype(float)),
    )
    table = _recorded(
        model, s.found, step.end, Report(steps, error, rounding, grain, *seen), finished
    )
    progress = (step.fall + swept.moved / 2 > noise) | (longest < s.best / 2) | ~direct
    of_a_stage = (
        s.rounds + 1,
        s.stepped | (share > 0),
        step.cut,
        jnp.where(progress, 0, s.idle + (~s.holding).astype(jnp.int32)),
        first_move,
        jnp.where(newton & ~s.holding, jnp.minimum(s.best, longest), s.best),
        found.copies,
    )
    return _State(
        *(step.end, swept.half, found.factor, found.flat, table),
        s.stage + finished.astype(jnp.int32),
        jnp.where(finished, 0, steps + jnp.where(share > 0, 1, 0)),
        size,
        work,
        finished & (~done | (s.stage + 1 >= task.stop.astype(jnp.int32))),
        *_chosen(finished, _OF_A_STAGE, of_a_stage),
    )


def _chosen(condition: Array, chosen: Any, otherwise: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def _sweeps(model: Model, task: Task, s: _State) -> tuple[sweeps.Swept, Array, Array, Array]:
    """The last sweep, their number, the entries that they moved, and the first one's length."""
    plain = (task.accelerate == 0) & ~s.stepped
    most = jnp.minimum(jnp.where(plain, _PLAIN_SWEEPS, _MOST_SWEEPS), task.max_steps - s.steps)
    noise = NOISE * (s.size + task.residual)

    def advance(state: Any) -> Any:
        last, count, rows, first = state
        new = sweeps.sweep(model, last, (noise, noise + s.copies), (s.rounds == 0) & (count == 0))
        return (
            new,
            count + 1,
            rows + new.rows.astype(float),
            jnp.where(count == 0, jnp.sqrt(new.moved), first),
        )

    def goes_on(state: Any) -> Array:
        last, count, rows, _ = state
        changing = (count == 0) | (last.changes > 0) | (plain & (last.moved > 0))
        return (
            changing & (count < most) & ~s.holding & (rows * model.count.astype(float) < _MOST_WORK)
        )

    start: Any = sweeps.Swept(s.point.x, s.point.gradient, s.half), *[jnp.zeros(())] * 3
    return lax.while_loop(goes_on, advance, start)


def _weak_convexity(model: Model) -> Array:
    if model.terms.form.convex:
        return jnp.zeros(())
    count = model.count if any(model.terms.form.each) else int32(1)
    eta = repeat(count, lambda j, eta: jnp.maximum(eta, model.term(j).weak_convexity()), 0.0)
    return jnp.where(model.stand_in, 0, eta)


def _recorded(model: Model, table: Array, point: Point, report: Report, finished: Array) -> Array:
    count, stage = jnp.where(finished, model.count, 0), model.stage
    table = set_row(count, table, 1.0, point.x, stage, int32(0))
    table = set_row(count, table, 1.0, point.face.slope, stage, int32(1))
    numbers = jnp.stack([jnp.asarray(a, float) for a in report])
    return put(table, numbers, stage, int32(2))


@phase()
def value(x: Array, spans: Array | None, terms: Terms, count: Array, stand_in: Array) -> Array:
    """That of the penalty at the first stage."""
    model = Model(count, UNUSED, UNUSED, spans, terms, int32(0), stand_in)

    def add(j: Array, total: Array) -> Array:
        term = model.term(j).value(model.polar(j, lambda i: at(x, i))[0])
        return total + jnp.where(model.span(j)[0] == j, term, 0)

    return repeat(count, add, float64(0))
