"""A regression in float64 on a working set: its fit, its gradient and its Hessian.

A keeps the user's precision, and is read whole only to look for columns that should join.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxprox._arrays import (
    int32,
    matmul,
    namespace,
    taken,
)
from jaxprox.linalg import gathered, sparse
from jaxprox.linalg.classes import Chances
from jaxprox.linalg.gathered import Gathered
from jaxprox.linalg.means import or_ones, shares_of
from jaxprox.losses.formulas import Fit
from jaxprox.solvers.methods.coordinate.model import EPS
from jaxprox.solvers.methods.coordinate.terms import Groups


class Set(NamedTuple):
    """The host has a slot for each entry in it. A trace has spare ones, which are out of range."""

    count: Array  # type: ignore[assignment]
    places: Array
    """Where each slot's entry is in the unknown, or with groups, in their list."""
    entries: Array
    columns: Gathered


class Fitted(NamedTuple):
    """The loss at some values of x, along the first axis."""

    slopes: Array
    """Those in the predictions, by value of x, output and row."""
    value: Array
    residual: Array
    """As in `Expansion`."""
    intercept: Array | None
    rows: Fit | None
    """Unless the loss is quadratic, when there is a single x."""

    def curvature(self, caution: Array) -> Any:
        assert self.rows is not None
        return self.rows.cautious_curvature(caution)


class Fits:
    def __init__(self, loss: Any, x: Array, groups: Groups | None, whole: bool) -> None:
        """If it is `whole`, the working set is the whole unknown."""
        self.xp = xp = namespace(x)
        self.shape, self.size, self.dtype, self.groups = x.shape, x.size, x.dtype, groups
        self.width, self.precision, self.whole = (
            x.size // len(x),
            float(np.finfo(x.dtype).eps),
            whole,
        )
        parts = loss._with(y=loss.y.astype(float))._parts(xp.zeros(0))
        self.A, y, self.weights = sparse.stored(loss.A), parts["y"], parts["weights"]
        self.ridge, known = parts["ridge"], parts["known"][0]
        self.rho = np.float64(0) if self.ridge is None else self.ridge
        self.rho = self.rho if known is None else xp.maximum(self.rho, known)
        self.shares = shares_of(or_ones(self.weights, y)) if loss.intercept else None
        y = np.asfortranarray(y) if xp is np else y  # As the predictions are.
        self.quadratic = loss._is_quadratic
        self.formulas = loss._formulas(
            y[..., None] if self.quadratic else y, self.weights, loss.intercept
        )
        self.has_classes = not self.quadratic and y.ndim > 1
        self._sizes = None if whole and self.quadratic and xp is np else self._column_sizes()

    def column_sizes(self) -> tuple[Array, Array]:
        """The usual curvature of each column, and its length before it is centred."""
        return self._sizes or self._column_sizes()

    def _column_sizes(self) -> tuple[Array, Array]:
        squares, means = gathered.moments(self.A, self.weights, self.shares)
        total = self.A.shape[0] if self.weights is None else self.weights.sum()
        spread = self.xp.maximum(squares - total * means**2, self.precision * squares)
        scales = self.formulas.usual_curvature * spread + (0 if self.ridge is None else self.ridge)
        largest = scales.max()
        return self.xp.where(
            scales == 0, self.xp.where(largest > 0, largest, 1), scales
        ), squares**0.5

    def on(self, places: Array, old: Set | None, start: Array, count: Array) -> Set:
        """The slots before `start` are as in the `old` set."""
        entries = (
            places
            if self.groups is None
            else taken(self.xp.asarray(self.groups.entries), places, self.size)
        )
        index, columns = entries // self.width, None if old is None else old.columns
        return Set(
            count,
            places,
            entries,
            gathered.gathered(self.A, index, self.shares, columns, start, count),
        )

    def predictions(self, on: Set, x: Array) -> Array:
        """By value of x, output and row."""
        if self.width > 1:
            x = self.xp.where(self._outputs(on)[None], x[:, None], 0).reshape(
                len(x) * self.width, -1
            )
        return on.columns.times(x).reshape(-1, self.width, self.A.shape[0])

    def _outputs(self, on: Set) -> Array:
        """Marks the slots of each output."""
        return (
            self.xp.arange(self.width, dtype=np.int32)[:, None] == (on.entries % self.width)[None]
        )

    def at(self, on: Set, x: Array, near: Array | None = None) -> Fitted:
        """`near` is the intercept in the `rows` of a fit nearby."""
        xp, matrix, z = self.xp, len(self.shape) > 1, self.predictions(on, x)
        if self.quadratic:
            fit, rows = self.formulas.fit(z.T if matrix else z[:, 0].T), None
            slopes = fit.slope.T.reshape(z.shape)
            squares = (self.unweighted(slopes) ** 2).sum((1, 2))
            value, residual = squares / 2, squares**0.5
        else:
            fit = rows = self.formulas.fit_near(z[0].T if matrix else z[0, 0], near)
            slopes, value = fit.slope.T.reshape(z.shape), fit.value[None]
            residual = (2 * (value if fit.size is None else fit.size[None])).clip(0) ** 0.5
        if self.ridge is not None:
            value = value + self.ridge * (x * x).sum(1) / 2
        if self.shares is None:
            return Fitted(slopes, value, residual, None, rows)
        taken_off = x * on.columns.shifts[None]
        taken_off = matmul(taken_off, self._outputs(on).T.astype(float))
        b = xp.asarray(fit.intercept).T.reshape(len(x), self.width) - taken_off
        b = b - b.mean(1, keepdims=True) if self.has_classes else b  # They can share any level.
        return Fitted(slopes, value, residual, b if matrix else b[:, 0], rows)

    def unweighted(self, slopes: Array) -> Array:
        if self.weights is None:
            return slopes
        return slopes * self.xp.where(self.weights > 0, self.weights**-0.5, 0)[None, None]

    def gradient(self, on: Set, x: Array, slopes: Array) -> Array:
        out = on.columns.adjoint_times(slopes.reshape(-1, slopes.shape[-1]))
        if self.width > 1:
            out = (out.reshape(len(x), self.width, -1) * self._outputs(on)[None].astype(float)).sum(
                1
            )
        out = out if self.ridge is None else out + self.ridge * x
        return out if self.xp is np else self.xp.where((on.entries < self.size)[None], out, 0)

    def whole_gradient(self, slopes: Array) -> tuple[Array, Array]:
        """At zero entries, from A in its own precision, and its rounding for a unit column."""
        (count, _, m), lengths = slopes.shape, (self.unweighted(slopes) ** 2).sum((1, 2)) ** 0.5
        unit = abs(slopes).max((1, 2), keepdims=True) + float(np.finfo(float).tiny)
        out = self.A.left_times((slopes / unit).reshape(-1, m).astype(self.dtype))
        out = out.astype(float).reshape(count, self.width, -1) * unit
        return out.swapaxes(1, 2).reshape(count, -1), (2 + m**0.5 / 8) * self.precision * lengths

    def hessian(self, on: Set, curvature: Any, start: Array) -> Array:
        """With the intercept minimised out. The host gives only the rows from `start` on."""
        xp, kinds = self.xp, on.entries % self.width
        start = start if xp is np else int32(0)
        if isinstance(curvature, Chances):
            out = self._of_classes(on, curvature, kinds)[start:]
        else:
            out = on.columns.gram(curvature, None, start, on.count)
            if self.shares is not None:
                weights = or_ones(curvature, self.shares)
                sums, total = on.columns.adjoint_times(weights[None])[0], weights.sum()
                out -= sums[start:, None] * (sums / xp.where(total > 0, total, 1))[None]
            if self.width > 1:
                out = xp.where(kinds[start:, None] == kinds[None], out, 0)
        if self.ridge is not None:
            out += self.ridge * xp.eye(*out.shape, k=start)
        return out

    def _of_classes(self, on: Set, chances: Chances, kinds: Array) -> Array:
        """Within a class, p (1 - p) is never found as a difference."""
        xp, (p, _, weights), own = self.xp, chances, chances.diagonal().T
        parts = on.columns.scaled((p * weights[:, None] ** 0.5).T, kinds)
        across: Any = sum(part.gram(None, None, int32(0), on.count) for part in parts)
        out = xp.where(
            kinds[:, None] == kinds[None], on.columns.gram(own, kinds, int32(0), on.count), -across
        )
        if self.shares is None:
            return out
        pairs = (p * weights[:, None]).T[:, None] * p.T[None]
        pairs = xp.where(xp.eye(self.width, dtype=bool)[:, :, None], own[None], -pairs)
        cross = on.columns.adjoint_times(pairs.reshape(self.width**2, -1))
        cross = (
            cross.reshape(self.width, self.width, -1) * self._outputs(on)[None].astype(float)
        ).sum(1)
        return out - matmul(cross.T, matmul(chances.inverse_of_sum(), cross))

    def curvature_along(self, on: Set, move: Array, curvature: Array | None) -> Array:
        """From the columns themselves, since a Gram matrix rounds too much to show a copy."""
        z = self.predictions(on, move[None])[0]
        weights = or_ones(curvature, z[0])
        z = z if self.shares is None else z - matmul(z, shares_of(weights))[:, None]
        return matmul(z * z, weights).sum()

    def diagonal(self, on: Set, hessian_diagonal: Array) -> Array:
        """It is above zero, so an entry that has no curvature takes a long step."""
        xp = self.xp
        if self.quadratic:
            largest = hessian_diagonal.max(initial=0)
            return xp.where(
                hessian_diagonal <= 0, xp.where(largest > 0, largest, 1), hessian_diagonal
            )
        usual = taken(self.column_sizes()[0], on.entries // self.width, 1)
        return xp.maximum(hessian_diagonal, EPS * usual)
