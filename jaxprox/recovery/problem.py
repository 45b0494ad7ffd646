"""Prepares a user's loss for the search, and runs a search on the host or as one program."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.experimental.sparse import BCOO

from jaxprox import _memory
from jaxprox._arrays import (
    adjoint,
    argmax,
    int32,
    namespace,
    power_of_two,
    squared,
    weighted,
)
from jaxprox._jax import phases
from jaxprox._jax.batching import in_chunks
from jaxprox._jax.compiling import jit
from jaxprox._jax.meshes import may_be_sharded
from jaxprox.linalg import qr, sparse
from jaxprox.linalg.matrices import Dense, Matrix
from jaxprox.linalg.means import or_ones
from jaxprox.losses.formulas import Fit, Formulas
from jaxprox.losses.linear import LinearLoss
from jaxprox.recovery import dictionary, included, rows
from jaxprox.recovery.columns import Columns, Units, rounding_error, standardised
from jaxprox.recovery.evidence import Evidence
from jaxprox.recovery.models import Likelihood, Squares, working_set_size
from jaxprox.recovery.supports import EMPTY
from jaxprox.solvers.solution import Solution

_MOST_COMPRESSED = 512
_NEARLY_CONSTANT = 0.99
_CHUNK_ENTRIES, _FEWEST_LANES = 2**17, 32


class Options(NamedTuple):
    """What a search's program depends on."""

    nonnegative: bool = False
    n_starts: int = 16
    n_steps: int = 200
    n_slots: int = 1
    pursues: bool = False
    """Whether it is plain matching pursuit, up to a given size."""


class Data(NamedTuple):
    """The loss's own numbers, through which derivatives flow."""

    A: Matrix
    y: Array
    """Divided by `Problem.y_power`."""
    weights: Array
    ridge: Array | None
    intercept: bool
    formulas: Callable[[Array, Array, bool], Formulas]


class Problem(NamedTuple):
    data: Data
    model: Squares
    units: Units
    y_power: Array
    """A power of two that is about the largest entry of y."""
    null_cost: Array
    """Twice the loss of the empty support."""
    finite: Array

    @property
    def first_column(self) -> Array:
        """Without an intercept, a constant column is what makes one with an offset useful."""
        best = argmax(self.units.offsets)
        needed = (not self.data.intercept) & (self.units.offsets[best] > _NEARLY_CONSTANT)
        if (include := self.model.columns.include) is not None:
            needed &= ~include[best]
        return self.model.xp.where(needed, best, EMPTY)


Search = Callable[[Problem, Array, Options], Solution]
"""It takes a size too, which is no part of its program."""


def run(
    search: Search,
    loss: LinearLoss,
    size: int,
    include: Any,
    options: Options,
    remedy: str,
) -> Solution:
    bound, x0 = loss._bind(None)
    _require_memory(bound, options, remedy)
    if phases.fits_the_host(bound):
        with np.errstate(all="ignore"):
            found = _solve(search, *phases.to_host((bound, x0)), int32(size), include, options)
        solution = jax.device_put(found)
    else:
        solution = _compiled(search, bound, x0, int32(size), include, options)
    return loss._for_the_user(None, solution)._from("search")


def _solve(
    search: Search,
    loss: LinearLoss,
    x0: Array,
    size: Array,
    include: Array | None,
    options: Options,
) -> Solution:
    def solve(loss: LinearLoss, x0: Array, size: Array, include: Array | None) -> Solution:
        return search(_prepared(loss, x0, include, options), size, options)

    if options.n_starts or isinstance(x0, np.ndarray):
        return solve(loss, x0, size, include)
    # Matching pursuit takes the same steps for every problem, so they stay side by side.
    entries = (options.n_slots * len(loss.y) + loss.A.shape[1]) * (loss.y.size // len(loss.y))
    chunk = max(_CHUNK_ENTRIES // entries, _FEWEST_LANES)
    better = functools.partial(dictionary.offer, options.n_slots) if options.pursues else None
    return in_chunks(solve, chunk, loss, x0, size, include, better=better)


_compiled = jit("search", "options", large=True)(_solve)


def _require_memory(loss: LinearLoss, options: Options, remedy: str) -> None:
    """The count is for one lane of a `vmap`, and leaves out A itself."""
    (m, n), width = loss.A.shape, loss.y.size // len(loss.y)
    n_slots, n_starts = options.n_slots, options.n_starts
    matrix = 2 * m * n + 3 * min(m, n) ** 2 if sparse.is_best_dense(loss.A) else 24 * loss.A.nse
    entries = matrix + 5 * (m + n_slots) * working_set_size(m, n, n_slots) + 4 * n_slots * n
    entries += 8 * n_starts * (m + n) * width
    what = f"Searching A {loss.A.shape} for {n_slots} columns from {n_starts} starts"
    _memory.require(entries * loss.y.dtype.itemsize, what, remedy, _memory.default_device())


def _prepared(loss: LinearLoss, x0: Array, include: Array | None, options: Options) -> Problem:
    """Input that is not finite is replaced by zeros, on which every loop ends."""
    parts, xp = loss._parts(x0), namespace(loss.y)
    A, y, ridge = sparse.stored(parts["A"]), parts["y"], parts["ridge"]
    if isinstance(loss.A, BCOO) and sparse.is_best_dense(loss.A):
        A = Dense(A.dense_columns(xp.arange(A.shape[1], dtype=np.int32)))
    weights = or_ones(parts["weights"], y)
    # Nothing that is done to A may depend on y, or the lanes of a `vmap` could not share it.
    usable = xp.isfinite(weights.sum() + (0 if ridge is None else ridge))
    as_given = loss._formulas(y, weights, False)
    finite = usable & xp.isfinite(y).all()
    if not as_given.quadratic:  # It has ranges of its own, for y and for its parameters.
        finite &= ~xp.isnan(as_given.fit(xp.zeros_like(y)).slope).any()
    y, weights = xp.where(finite, y, 0), xp.where(usable, weights, 1)
    ridge = None if ridge is None else xp.where(usable, ridge, 0)
    y_power = power_of_two(phases.detached(abs(_counted(y, weights)).max()))
    y_power = y_power if as_given.quadratic else xp.ones_like(y_power)
    data = Data(A, weighted(1 / y_power, y), weights, ridge, loss.intercept, loss._formulas)
    formulas = loss._formulas(data.y, weights, loss.intercept)
    null = formulas.fit(xp.zeros_like(y))
    null_cost = 2 * (null.value + formulas.outliers())

    A, y, weights, ridge = phases.detached((A, _counted(data.y, weights), weights, ridge))
    columns, units = standardised(A, weights, loss.weights is None, loss.intercept, ridge)
    fixed = data._replace(A=A, y=y, weights=weights, formulas=phases.detached(loss)._formulas)
    inflation = xp.asarray(vars(loss).get("_inflation", 1), weights.dtype)
    noise = phases.detached(vars(loss).get("_min_noise", 0) / y_power).astype(weights.dtype)
    model = _model(fixed, columns, phases.detached(null), inflation, noise, options)
    finite &= ~xp.isnan(noise)
    if include is not None:
        evidence = model.evidence._replace(n_included=included.count(include))
        # An empty column takes a place too, but was never among those to choose from.
        empty = (include & ~(model.columns.squares > 0)).sum().astype(weights.dtype)
        evidence = evidence._replace(n_columns=evidence.n_columns + empty)
        columns = model.columns._replace(include=include)
        model = dataclasses.replace(model, columns=columns, evidence=evidence)
    return Problem(data, model, units, y_power, null_cost, finite & units.finite)


def _counted(y: Array, weights: Array) -> Array:
    return namespace(y).where((weights > 0).reshape(-1, *[1] * (y.ndim - 1)), y, 0)


def _model(
    data: Data, columns: Columns, null: Fit, inflation: Array, min_noise: Array, options: Options
) -> Squares:
    xp, weights, y = namespace(data.y), data.weights, data.y.reshape(len(data.y), -1)
    formulas, taken = data.formulas(data.y, weights, False), int(data.intercept)
    if not formulas.quadratic:
        y = -(null.slope / xp.where(weights > 0, weights, 1))[:, None]
    raw = weighted(weights**0.5, y)
    target = columns.centred(raw)
    length = squared(target).sum() ** 0.5
    length = xp.where(length > 0, length, 1)
    target = weighted(1 / length, target)
    y_rounding = rounding_error(weights, squared(raw).sum() ** 0.5 / length)
    least_noise = xp.fmin(min_noise * y.size**0.5 / length, 1)

    n_columns = (columns.squares > 0).sum().astype(weights.dtype)
    repeats = weights.dtype.type(y.shape[1] * (1 + np.iscomplexobj(y)))
    if not formulas.quadratic:
        n_rows = rows.counted(weights)
        noise = rows.weight_of_noise(weights, null.slope) * formulas.noise(null)
        b: Any = null.intercept if data.intercept else 0
        cost, level = 2 * formulas.fit(0 * weights + b).value, weights.sum() ** 0.5 * b
        evidence = Evidence(n_rows - taken, n_columns, repeats, cost, noise, inflation)
        return Likelihood(
            columns,
            target,
            y_rounding,
            least_noise,
            evidence,
            options.n_slots,
            False,
            formulas,
            weights,
            level,
        )

    n_rows = rows.observations(data.A, y, weights, n_columns + taken)
    evidence = Evidence(n_rows - taken, n_columns, repeats, squared(target).sum(), None, inflation)
    if not options.nonnegative and target.shape[1] > len(target):  # The same costs, in few columns.
        target = adjoint(qr.compressed(adjoint(target)))
    columns, target = _with_few_rows(columns, target)
    return Squares(
        columns, target, y_rounding, least_noise, evidence, options.n_slots, options.nonnegative
    )


def _with_few_rows(columns: Columns, y: Array) -> tuple[Columns, Array]:
    """A tall matrix beside y has a square factor that gives every support the same residual."""
    if not isinstance(columns.matrix, Dense):
        return columns, y
    xp, (m, n), width = namespace(y), columns.matrix.shape, y.shape[1]
    sharded = may_be_sharded(columns.matrix.A) and m > n + width
    if not (sharded or (m > 2 * (n + width) and n <= _MOST_COMPRESSED)):
        return columns, y
    A, y = qr.compressed_beside(columns.whole(), y)
    matrix = Dense(xp.where(columns.squares[None] > 0, A, 0))
    return Columns(matrix, columns.squares, columns.ridge, columns.rounding), y
