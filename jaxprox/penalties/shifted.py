"""A penalty about another centre than zero."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxprox import _arrays, _inputs, _narrowing
from jaxprox._inputs import ArrayLike, PyTree
from jaxprox._jax.autodiff import with_derivative_of
from jaxprox._jax.closures import traces
from jaxprox.linalg.means import without_outliers
from jaxprox.penalties.ball import Ball
from jaxprox.penalties.base import PROJECTING_STEP, Kernel, Penalty
from jaxprox.penalties.wrapper import Combinator

_FAR, _ROUNDINGS = 4, 8


class Shifted(Combinator):
    """`penalty(x - center)`. Relaxing it relaxes `penalty`.

    With `transform`, it makes a data term of any penalty: `Shifted(L1(1.0), y)` of `A @ x` is the
    sum of the absolute errors, and `Shifted(Ball(noise), y)` bounds their norm. In `value`, a
    constraint that fails only by the rounding of `x - center` counts as met.

    Build it as `Shifted(penalty, center)`. The centre is an array that broadcasts to the shape of
    x. For a `Flat` penalty it may be a pytree like x.

    Examples:
        >>> print(jp.Shifted(jp.L1(1.0), [10.0, 20.0]).prox([10.5, 25.0]))
        [10. 24.]
    """

    center: ArrayLike
    _allows_working_sets = _treats_rows_alike = False

    def __post_init__(self) -> None:
        super().__post_init__()
        convert = _inputs.as_tree if self._takes_trees else _inputs.floating
        center = convert(self.center, "center")
        leaves = () if _inputs.is_traced(center) else jax.tree.leaves(center)
        if not all(np.isfinite(np.asarray(leaf, complex)).all() for leaf in leaves):
            raise ValueError(f"center must be finite, got {_inputs.show(center)}; fill its gaps.")
        if isinstance(center, np.ndarray):
            cast = jax.ShapeDtypeStruct((), jax.dtypes.canonicalize_dtype(center.dtype))
            _narrowing.examine((center := center.copy()).ravel(), cast, "center", False)
        vars(self).update(center=center)

    def _inner_like(self, x: PyTree) -> PyTree:
        jax.tree.map(_check_center, jax.tree.broadcast(self.center, x), x)
        return x

    def _centers(self, x: PyTree) -> PyTree:
        """Laid out as x is, in the dtype to compute in."""

        def one(center: ArrayLike, a: Array) -> Array:
            return jnp.broadcast_to(jnp.asarray(center, _inputs.working_dtype(a.dtype)), a.shape)

        return jax.tree.map(one, jax.tree.broadcast(self.center, self._inner_like(x)), x)

    def _view(self, x: PyTree) -> PyTree:
        return jax.tree.map(lambda a, c: _inputs.widen(a) - c, x, self._centers(x))

    def _through(self, kernel: Kernel, x: PyTree) -> PyTree:
        return jax.tree.map(jnp.add, kernel(self._view(x)), self._centers(x))

    def _shrunk(self, prox: Kernel, x: PyTree, steps: PyTree) -> PyTree:
        """Far from the centre, x - center has lost x. The prox there is x less a gradient step."""
        if not self._may_ignore_outliers:
            return self._through(prox, x)
        view = self._view(x)
        shrunk = prox(view)
        plain = jax.tree.map(jnp.add, shrunk, self._centers(x))
        slopes = self._slopes(lax.stop_gradient(shrunk))

        def one(a: Array, v: Array, p: Array, plain: Array, slope: Array, step: Array) -> Array:
            moved = a - step.astype(a.dtype) * slope.conj()
            rounding = _ROUNDINGS * float(jnp.finfo(a.dtype).eps) * abs(v)
            better = (_FAR * abs(moved) < abs(p)) & (abs(moved - plain) <= rounding)
            better &= (slope != 0) | (p == v)  # Or a bound has moved it.
            return with_derivative_of(jnp.where(better, moved, plain), plain)

        return jax.tree.map(one, x, view, shrunk, plain, slopes, jax.tree.broadcast(steps, x))

    def _slopes(self, view: PyTree) -> PyTree:
        """The gradient of the inner penalty, or zero if it has none."""
        penalty = lax.stop_gradient(self.penalty)
        gradient = jax.grad(lambda v: penalty.value(v).sum())
        return gradient(view) if traces(gradient, view) else optax.tree.zeros_like(view)

    @property
    def _may_ignore_outliers(self) -> bool:
        return not isinstance(self._layers[-1], Ball)

    def _tamed(self, reach: Array) -> Penalty:
        if not self._may_ignore_outliers:
            return self
        center = jax.tree.map(lambda a: without_outliers(a, reach=reach), self.center)
        return super()._tamed(reach)._with(center=center)

    def _value(self, x: PyTree) -> Array:
        view = self._view(x)
        value = self.penalty.value(view)

        def excess(a: Array, v: Array, nearest: Array) -> Array:
            rounding = 2 * float(jnp.finfo(a.dtype).eps) * (abs(_inputs.widen(a)) + abs(v))
            return (abs(nearest - v) / unit) ** 2 - (rounding / unit) ** 2

        nearest, unit = self.penalty.prox(view, PROJECTING_STEP), _arrays.unit_of((x, view))
        rounded = self._total(jax.tree.map(excess, x, view, nearest)) <= 0
        return jnp.where((value == jnp.inf) & rounded, self.penalty.value(nearest), value)

    def _total(self, terms: PyTree) -> Array:
        return self.penalty._total(terms)

    def _view_steps(self, steps: PyTree) -> PyTree:
        return steps

    def _shared_steps(self, steps: PyTree) -> PyTree:
        return self.penalty._shared_steps(steps)


def _check_center(center: ArrayLike, x: Array) -> None:
    if np.iscomplexobj(center) and not np.iscomplexobj(x):
        raise TypeError("center is complex, and x is real; make x or x0 complex.")
    shape = np.shape(center)
    pairs = zip(shape[::-1], x.shape[::-1], strict=False)
    if len(shape) > x.ndim or any(length not in (1, wanted) for length, wanted in pairs):
        raise ValueError(
            f"center has shape {shape}, which does not broadcast to that of x, {x.shape}; make "
            "them agree, and for several centres use jax.vmap."
        )
