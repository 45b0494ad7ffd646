"""The multinomial logistic loss, for any number of classes."""

from collections.abc import Callable

import numpy as np
from jax import Array

from jaxprox import _inputs, _memory
from jaxprox._arrays import argmin, namespace, weighted
from jaxprox._inputs import ArrayLike, PyTree
from jaxprox._jax.phases import detached
from jaxprox.linalg.classes import Chances
from jaxprox.linalg.means import mean, or_ones, shares_of
from jaxprox.losses import intercepts
from jaxprox.losses.formulas import Fit, Formulas
from jaxprox.losses.linear import RowLoss

_BYTES = 16
"""The least that a solve takes for each prediction and each coefficient."""
_ENCODE = "encode the labels, as np.unique(y, return_inverse=True)[1] does"


class Multinomial(RowLoss):
    """`-sum(weights * log(softmax(A x + b)[y])) + ridge * |x|^2 / 2`, with x of shape (N, classes).

    Adding one number to a row of x changes no probability, so the penalty or the ridge settles it.
    `Grouped(penalty)` makes the classes share their features. The loss is a sum over the rows.

    Args:
        A: A real matrix of shape (M, N): dense, SciPy sparse or BCOO. Or a linear function into
            shape (M, classes).
        y: The class of each row: 0, 1, 2 and so on.
        n_classes: The default is the largest label plus one. It is needed if y is traced.
        intercept: Whether to fit b, one for each class, with a sum of zero. It is never penalised,
            and solvers return it as `Solution.intercept`.
        weights: One for each row, zero or more.
        ridge: Zero or more. With it there is exactly one minimiser for a convex penalty.
        like: With a function: an example of the unknown, as for `LeastSquares`.

    Examples:
        >>> A = jnp.repeat(jnp.eye(3), 2, axis=0)
        >>> print(jp.minimize(jp.Multinomial(A, [0, 0, 1, 1, 2, 2]), jp.L1(1.0)).x.round(3))
        [[0.693 0.    0.   ]
         [0.    0.693 0.   ]
         [0.    0.    0.693]]
    """

    def __init__(
        self,
        A: ArrayLike | Callable[[PyTree], Array],
        y: ArrayLike,
        *,
        n_classes: int | None = None,
        intercept: bool = False,
        weights: ArrayLike | None = None,
        ridge: ArrayLike = 0.0,
        like: PyTree = None,
    ) -> None:
        known = None if _inputs.is_traced(y) else np.asarray(y)
        if known is not None and any(isinstance(label, str) for label in known.flat[:1]):
            raise TypeError(f"y must hold the numbers 0, 1, 2 and so on, got text; {_ENCODE}.")
        super().__init__(A, y, intercept, weights, ridge, like)
        if known is None and n_classes is None:
            raise TypeError("y is traced, so its classes cannot be counted; pass n_classes.")
        limit = np.inf if n_classes is None else _inputs.integer(n_classes, "n_classes", 2)
        labels = np.zeros(1) if known is None else np.asarray(_inputs.floating(y, "y"), float)
        if not (valid := (labels >= 0) & (labels < limit) & (labels == labels.round())).all():
            raise ValueError(
                f"y must hold whole numbers from 0 to n_classes - 1, got "
                f"{_inputs.show(np.unique(labels[~valid]))}; {_ENCODE}."
            )
        if n_classes is None and labels.max() >= max(len(labels), 2):
            raise ValueError(
                f"y has the label {labels.max():.0f}, so more classes than rows; {_ENCODE}."
            )
        self.n_classes = max(int(labels.max()) + 1, 2) if n_classes is None else int(limit)
        entries = self.n_classes * (len(self.y) + (0 if callable(self.A) else self.A.shape[1]))
        what = f"Multinomial with n_classes={self.n_classes}"
        _memory.require(_BYTES * entries, what, f"lower n_classes, or {_ENCODE}")
        counted = self._counted() if self.intercept else None
        if counted is not None and len(absent := np.setdiff1d(np.arange(self.n_classes), counted)):
            raise ValueError(
                f"y has no row of weight above zero in the classes {_inputs.show(absent)}, so "
                f"their intercepts are infinite; {_ENCODE}, or stratify the folds."
            )

    @property
    def _outputs(self) -> tuple[int, ...]:
        return (self.n_classes,)

    def _response_rows(self, y: Array) -> Array:
        """Each label as a row with a single 1. One that is out of range gives NaN."""
        xp = namespace(y)
        marks = y[:, None] == xp.arange(self.n_classes, dtype=y.dtype)[None]
        return xp.where(marks.any(1, keepdims=True), marks.astype(y.dtype), np.nan)

    def _formulas(self, y: Array, weights: Array | None, intercept: bool) -> Formulas:
        return _Softmax(y, or_ones(weights, y), intercept)


class _Softmax(Formulas):
    usual_curvature = 0.5

    def __init__(self, marks: Array, weights: Array, intercept: bool) -> None:
        self.xp, self.marks = namespace(marks), marks
        self.weights, self.intercept = weights, intercept

    def fit(self, predictions: Array) -> Fit:
        return self.fit_near(predictions, None)

    def fit_near(self, predictions: Array, intercept: Array | None) -> Fit:
        if not self.intercept:
            return Fit(*self._rows(predictions), None)

        def search() -> Array:
            shares, guess = shares_of(self.weights), intercept
            if guess is None:
                guess = self.xp.log(mean(self.marks, shares)) - mean(predictions, shares)
            return intercepts.in_trust_region(lambda b: self._rows(predictions + b[None]), guess)

        def step(b: Array) -> Array:
            return intercepts.last_step(*self._rows(predictions + b[None])[1:])

        b = intercepts.finished(search, step, predictions)
        return Fit(*self._rows(predictions + b[None]), b)

    def _rows(self, z: Array) -> tuple[Array, Array, Chances]:
        """All is taken relative to the likeliest class, whose 1 would round the others away."""
        xp, classes = self.xp, self.xp.arange(z.shape[1], dtype=np.int32)
        likeliest = (classes[:, None] == argmin(-detached(z), 1)[None]).T
        z = z - xp.where(likeliest, z, 0).sum(1, keepdims=True)
        odds = xp.exp(z)
        others = xp.where(likeliest, 0, odds).sum(1, keepdims=True)
        chances = odds / (1 + others)
        value = (self.weights * (xp.log1p(others[:, 0]) - (self.marks * z).sum(1))).sum()
        slope = xp.where(likeliest, 1 - self.marks - others / (1 + others), chances - self.marks)
        return value, weighted(self.weights, slope), Chances(chances, likeliest, self.weights)
