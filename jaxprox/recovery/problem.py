"""A user's loss, made ready for the search."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.sparse import BCOO

from jaxprox import _memory
from jaxprox._arrays import adjoint, argmax, power_of_two, squared, weighted
from jaxprox._jax.factorise import in_turn
from jaxprox._jax.meshes import may_be_sharded
from jaxprox.linalg import matrices
from jaxprox.linalg.spectra import square_factor
from jaxprox.losses.linear import LinearLoss
from jaxprox.losses.logistic import Logistic
from jaxprox.recovery import rows
from jaxprox.recovery.columns import Columns, Units, rounding_error, standardised
from jaxprox.recovery.models import Likelihood, Squares, logistic
from jaxprox.recovery.scores import Evidence
from jaxprox.solvers.solution import Solution

_MOST_COMPRESSED = 512
_LEAST_WORKING_SET = 128


class Data(NamedTuple):
    """The loss's own numbers, through which derivatives flow."""

    A: Array | BCOO
    y: Array
    """A matrix. Classes are -1 and 1."""
    weights: Array
    ridge: Array | None
    intercept: bool
    classes: bool


class Problem(NamedTuple):
    data: Data
    model: Squares
    units: Units
    y_power: Array
    """A power of two that is about the largest entry of y."""
    finite: Array

    @property
    def first_column(self) -> Array:
        """Without an intercept, a constant column is what makes one with an offset useful."""
        best, n = argmax(self.units.offsets), self.model.columns.n
        return jnp.where((not self.data.intercept) & (self.units.offsets[best] > 0.99), best, n)


def working_set_size(n: int, n_slots: int) -> int:
    size = max(_LEAST_WORKING_SET, 3 * n_slots)
    return n if n <= 1.5 * size else size


def require_memory(loss: LinearLoss, n_slots: int, n_starts: int, remedy: str) -> None:
    """The count is for one lane of a `vmap`, and leaves out A itself."""
    (m, n), width = loss.A.shape, loss.y.size // len(loss.y)
    matrix = 2 * m * n + 3 * min(m, n) ** 2 if matrices.is_best_dense(loss.A) else 24 * loss.A.nse
    entries = matrix + 5 * (m + n_slots) * working_set_size(n, n_slots) + 4 * n_slots * n
    entries += 8 * n_starts * (m + n) * width
    what = f"Searching A {loss.A.shape} for {n_slots} columns from {n_starts} starts"
    _memory.require(entries * loss.y.dtype.itemsize, what, remedy, _memory.default_device())


def shaped_like(x0: Array, solution: Solution) -> Solution:
    """Drops the last axis again if y was a vector."""
    intercept = None if solution.intercept is None else solution.intercept.reshape(x0.shape[1:])
    return dataclasses.replace(solution, x=solution.x.reshape(x0.shape), intercept=intercept)


def prepared(loss: LinearLoss, x0: Array, n_slots: int, nonnegative: bool) -> Problem:
    """`loss` and `x0` are the results of `loss._bind`."""
    parts, classes = loss._parts(x0), isinstance(loss, Logistic)
    A, y = parts["A"], parts["y"].reshape(len(parts["y"]), -1)
    real = jnp.finfo(y.dtype).dtype
    weights = jnp.ones(len(y), real) if parts["weights"] is None else parts["weights"]
    ridge = jnp.zeros((), real) if parts["ridge"] is None else parts["ridge"]
    A = A.todense() if isinstance(A, BCOO) and matrices.is_best_dense(A) else A
    data = Data(A, y, weights, parts["ridge"], loss.intercept, classes)

    A, y, weights, ridge = lax.stop_gradient((A, y, weights, ridge))
    finite = jnp.isfinite(y).all() & jnp.isfinite(weights.sum() + ridge)
    y = jnp.where(finite & (weights[:, None] > 0), y, 0)
    weights, ridge = jnp.where(finite, weights, 1), jnp.where(finite, ridge, 0)
    columns, units = standardised(A, weights, loss.intercept, ridge)

    y_power = power_of_two(jnp.abs(y).max())
    target, y_rounding = _standardised_y(columns, y / y_power.astype(y.dtype), weights)

    n_columns, taken = (columns.squares > 0).sum().astype(real), int(loss.intercept)
    n_rows = (
        rows.counted(weights) if classes else rows.observations(A, y, weights, n_columns + taken)
    )
    repeats = y.shape[1] * (1 + jnp.iscomplexobj(y))
    evidence = Evidence(n_rows - taken, n_columns, repeats, squared(target).sum(), noise=None)
    size = working_set_size(columns.n, n_slots)
    if classes:
        null_cost = _null_deviance(y[:, 0], weights, loss.intercept)
        evidence = evidence._replace(null_cost=null_cost, noise=weights.sum() / n_rows)
        model: Squares = Likelihood(
            columns, target, y_rounding, evidence, size, False, y[:, 0], weights
        )
    else:
        if not nonnegative and target.shape[1] > len(target):  # The same costs, in few columns.
            target = adjoint(in_turn(jnp.linalg.qr, adjoint(target), mode="r"))
        model = Squares(*_with_few_rows(columns, target), y_rounding, evidence, size, nonnegative)
    return Problem(data, model, units, y_power, finite & units.finite)


def _standardised_y(columns: Columns, y: Array, weights: Array) -> tuple[Array, Array]:
    """y as the columns are, and the length of its rounding error."""
    raw = weighted(jnp.sqrt(weights), y)
    centred = columns.centred(raw)
    length = jnp.linalg.norm(centred)
    length, eps = jnp.where(length > 0, length, 1), float(jnp.finfo(y.dtype).eps)
    rounding = rounding_error(len(y), jnp.linalg.norm(raw) / length, eps)
    return centred / length.astype(y.dtype), rounding


def _null_deviance(signs: Array, weights: Array, intercept: bool) -> Array:
    positive, negative = (jnp.where(signs == sign, weights, 0).sum() for sign in (1, -1))
    level = jnp.log(positive / negative) if intercept else 0
    return logistic(jnp.full_like(signs, level), signs, weights)[0]


def _with_few_rows(columns: Columns, y: Array) -> tuple[Columns, Array]:
    """A tall matrix beside y has a square factor that gives every support the same residual."""
    if not isinstance(columns.matrix, matrices.Dense):
        return columns, y
    A, (m, n), width = columns.matrix.A, columns.matrix.A.shape, y.shape[1]
    sharded = may_be_sharded(A) and m > n + width
    if not (sharded or (m > 2 * (n + width) and n <= _MOST_COMPRESSED)):
        return columns, y
    both = jnp.concatenate([columns.centred(A), y], 1)
    factor = square_factor(both) if sharded else in_turn(jnp.linalg.qr, both, mode="r")
    matrix = matrices.Dense(jnp.where(columns.squares[None] > 0, factor[:, :n], 0))
    return dataclasses.replace(columns, matrix=matrix, constant=None), factor[:, n:]
