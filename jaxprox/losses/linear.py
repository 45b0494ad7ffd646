"""What the losses that are sums over the rows of `A @ x` share."""

import abc
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.experimental.sparse import BCOO

from jaxprox import _arrays, _inputs, _narrowing
from jaxprox._inputs import ArrayLike, PyTree
from jaxprox._jax.compiling import jit
from jaxprox._jax.phases import fits_the_host
from jaxprox._ranges import NONNEGATIVE, Rule
from jaxprox.losses import data, offsets
from jaxprox.losses.base import Loss
from jaxprox.losses.formulas import Formulas
from jaxprox.losses.regression import Regression

_WEIGHTS = Rule(
    holds=lambda w: NONNEGATIVE.holds(w) & (w > 0).any(),
    wanted="finite, zero or more, and not all zero",
    ndim=1,
)


class LinearLoss(Loss):
    A: ArrayLike
    y: PyTree
    __slots__ = ("_names",)  # Those of a DataFrame's columns. No program depends on them.

    # Only what differs from these is stored, so a plain loss is compiled without them.
    intercept = False
    weights = None
    ridge = 0.0
    _kept: tuple[offsets.Kept | None, offsets.Kept | None] | None = None
    """For A and for y. A bound loss has had the offsets taken off, and keeps none."""
    _is_quadratic = _is_about_a_level = False
    """The second says whether a constant in y only moves the intercept."""
    _has_smoothness = True

    def __init__(
        self,
        A: ArrayLike | Callable[[PyTree], PyTree],
        y: ArrayLike,
        intercept: bool,
        weights: ArrayLike | None,
        ridge: ArrayLike,
        like: PyTree,
        smoothness: ArrayLike | None = None,
        strong_convexity: ArrayLike | None = None,
        **other_rows: ArrayLike | None,
    ) -> None:
        data.refuse_foreign_operator(A)
        given = {"A": A, "y": y, "weights": weights, **other_rows}
        if _inputs.is_pandas(A) and hasattr(A, "columns"):
            self._names = list(A.columns)
        if callable(A):
            wide = None, np.asarray(y) if _inputs.is_pandas(y) else y
            A, y = A, _inputs.as_tree(y, "y")
        else:
            wide = data.as_given(A, "A"), _inputs.floating(y, "y")
            A, y = data.matched(data.as_matrix(wide[0]), wide[1])
        self.A, self.y, self._like = A, self._response(A, y), _inputs.as_tree(like, "like")
        data.warn_of_pandas_traps(**given)
        super().__init__(smoothness, strong_convexity)

        intercept = _inputs.flag(intercept, "intercept")
        if (intercept or weights is not None) and not getattr(y, "ndim", 0):
            raise ValueError("intercept and weights need y to be one array, with a row for each.")
        if intercept:
            self.intercept = True
        self._keep_digits(*wide)
        if weights is not None:
            self.weights = self._for_each_row(weights, "weights", _WEIGHTS)
        ridge = _inputs.checked(ridge, "ridge", NONNEGATIVE.scalar())
        if _inputs.is_traced(ridge) or ridge:
            self.ridge = ridge

    def value(self, x: PyTree) -> Array:
        """The loss at `x`. If there is an intercept, it takes its best value."""
        return _value(*self._bind(x))

    @property
    def smoothness(self) -> Array:
        """The paper's kappa: the most that the loss curves in any direction.

        For a function or a sparse matrix it is a Lanczos bound: at most 5.3% too high, and too
        low with a probability under `1e-12 * sqrt(N)`. It is inf for `Poisson`.
        """
        if self._smoothness is not None:
            return jnp.asarray(self._smoothness)
        return _greatest_curvature(*self._bind(None))

    def _keep_digits(self, A: Any, y: Any) -> None:
        names = getattr(self, "_names", None)
        of_A, of_y = _narrowing.examine(A, self.A, "A", self.intercept, names), None
        if self._is_about_a_level and isinstance(y, np.ndarray):
            # An image is not a table, so only an intercept gives its columns a meaning.
            y = y.reshape(self.y.shape if self.intercept or A is not None else -1)
            of_y = _narrowing.examine(y, self.y, "y", self.intercept)
        if of_A or of_y:
            self._kept = jax.tree.map(lambda a: data.cast(a, a.dtype), (of_A, of_y))

    def _for_the_user(self, x0: PyTree, solution: Any) -> Any:
        solution = super()._for_the_user(x0, solution)
        if self._kept is None:
            return solution
        b = offsets.intercept(solution.intercept, solution.x, solution.status.ndim, *self._kept)
        return solution._with(intercept=b - b.mean(-1, keepdims=True) if self._outputs else b)

    def _response(self, A: Any, y: PyTree) -> PyTree:
        return y

    @property
    def _outputs(self) -> tuple[int, ...]:
        """The axes that the predictions have beyond those of y."""
        return ()

    def _response_rows(self, y: PyTree) -> PyTree:
        """y as the formulas take it, shaped as the predictions are."""
        return y

    def _for_each_row(self, value: ArrayLike, name: str, rule: Rule) -> ArrayLike:
        value = _inputs.checked(value, name, rule)
        if np.shape(value) != self.y.shape[:1]:
            raise ValueError(
                f"{name} must have one entry for each of y's {len(self.y)} rows, got shape "
                f"{np.shape(value)}; for several sets of {name}, use jax.vmap."
            )
        return value

    @abc.abstractmethod
    def _formulas(self, y: PyTree, weights: Array | None, intercept: bool) -> Formulas: ...

    def _objective(self, x: PyTree) -> Regression:
        return Regression(self._formulas, **self._parts(x))

    def _parts(self, x: PyTree) -> dict[str, Any]:
        """The data of `Regression`."""
        return {
            "A": self.A,
            "x": x,
            "y": self._response_rows(self.y),
            "intercept": self.intercept,
            "weights": self._parameter("weights", _WEIGHTS, x),
            "ridge": self._parameter("ridge", NONNEGATIVE, x),
            "known": self._known_curvature(x),
        }

    def _bind(self, x0: PyTree) -> tuple[Self, PyTree]:
        if self._kept is not None:
            A, y = map(offsets.shifted, (self.A, self.y), self._kept)
            changes = {"y": y, "_kept": None} | ({} if callable(A) else {"A": A})
            return self._with(**changes)._bind(x0)
        return self._bind_function(x0) if callable(self.A) else self._bind_matrix(x0)

    def _bind_matrix(self, x0: ArrayLike | None) -> tuple[Self, ArrayLike]:
        # Checked again, as the leaves may have been replaced.
        A, y = data.matched(data.as_matrix(self.A), self.y)
        shape = (A.shape[1], *y.shape[1:], *self._outputs)
        dtype = _inputs.working_dtype(A.dtype, y.dtype)
        x0 = np.zeros(shape, dtype) if x0 is None else data.as_array(x0, "x0")
        if x0.shape != shape:
            raise ValueError(
                f"x0 must have shape {shape} to match A {A.shape} and y {y.shape}, got {x0.shape}; "
                "for several starts, use jax.vmap."
            )
        dtype = _inputs.working_dtype(dtype, x0.dtype)
        if isinstance(A, BCOO):
            A = BCOO((data.cast(A.data, dtype), A.indices), shape=A.shape)
        else:
            A = data.cast(A, dtype)
        stays = isinstance(x0, np.ndarray) and fits_the_host(A)
        y = data.cast(y, dtype)
        same = A is self.A and y is self.y
        return self if same else self._with(A=A, y=y), x0 if stays else data.cast(x0, dtype)

    def _bind_function(self, x0: PyTree) -> tuple[Self, PyTree]:
        if x0 is None and self._like is None:
            raise ValueError(
                "A is a function, so the unknown's shape is not known; pass x0 to the solver, or "
                f"like= to {type(self).__name__}."
            )
        x0 = optax.tree.zeros_like(self._like) if x0 is None else _inputs.as_tree(x0, "x0")
        x0 = jax.tree.map(_inputs.widen, x0)
        A = data.traced(self.A, "A", x0)
        out = A.program.shapes
        got = jax.tree.map(lambda a: a.shape, out)
        if got != (wanted := jax.tree.map(lambda a: a.shape + self._outputs, self.y)):
            raise ValueError(f"A(x0) has shape {got}, but y needs shape {wanted}; make them agree.")
        return self._with(A=A, y=jax.tree.map(_promoted, self.y, out)), x0

    def _result_like(self, x0: PyTree, x: PyTree) -> PyTree:
        if callable(self.A):
            return super()._result_like(self._like if x0 is None else x0, x)
        if x.dtype == self.A.dtype:
            return x
        start = self.y if x0 is None else data.as_array(x0, "x0")
        return data.cast(x, self.A.dtype) if self.A.dtype == self.y.dtype == start.dtype else x


class RowLoss(LinearLoss):
    """One that is not quadratic. It is real, and has one number of y for each row."""

    if TYPE_CHECKING:  # Or mypy takes it for a dataclass with no fields.

        def __init__(self, *arguments: Any, **other_rows: Any) -> None: ...

    @property
    def strong_convexity(self) -> Array:
        """The paper's rho. It is the ridge, since the rest flattens out far from the data."""
        return jnp.asarray(self.ridge, _arrays.tree_dtype(self.y))

    def _response(self, A: Any, y: PyTree) -> Array:
        if not callable(A) and y.shape[1:] == (1,):
            y = y[:, 0]
        if getattr(y, "ndim", None) != 1:
            raise ValueError(
                f"y must be a vector for {type(self).__name__}, got {_inputs.show(y)}; for several "
                "responses use jax.vmap, and for several classes, Multinomial with a label for "
                "each row."
            )
        self._require_real(y)
        return y if callable(A) else data.cast(y, _inputs.real_dtype(A.dtype))

    def _bind(self, x0: PyTree) -> tuple[Self, PyTree]:
        loss, x0 = super()._bind(x0)
        self._require_real(loss.y)
        return loss, x0

    def _require_real(self, y: Array) -> None:
        if jnp.iscomplexobj(y):
            name = type(self).__name__
            raise TypeError(f"A, y and x0 must be real for {name}; give each part a column.")

    def _counted(self) -> np.ndarray | None:
        """The entries of y that have weight, unless they are traced."""
        if _inputs.is_traced(self.y, self.weights):
            return None
        y = np.asarray(self.y, float)
        return y if self.weights is None else y[np.asarray(self.weights) > 0]


@jit()
def _value(loss: LinearLoss, x: PyTree) -> Array:
    objective = loss._objective(x)
    return objective.value(x) + objective.formulas.constant()


@jit()
def _greatest_curvature(loss: LinearLoss, x: PyTree) -> Array:
    objective = loss._objective(x)
    if not objective.formulas.is_bounded:
        return jnp.full((), jnp.inf, objective.dtype)
    return objective.greatest_curvature()


def _promoted(y: Array, out: jax.ShapeDtypeStruct) -> Array:
    if jnp.iscomplexobj(y):
        return y.astype(_inputs.working_dtype(out.dtype, jnp.complex64))
    return y.astype(_inputs.working_dtype(out.dtype))
