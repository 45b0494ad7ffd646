"""Penalties of row norms and of singular values."""

import abc
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox import _inputs
from jaxprox._autodiff import tangent, with_derivative_of
from jaxprox._inputs import POSITIVE, ArrayLike
from jaxprox._jax.compiling import jit
from jaxprox._jax.factorise import svd
from jaxprox._jax.tracing import Traced
from jaxprox._linalg import adjoint, finite_part, matmul
from jaxprox.penalties.base import Penalty, Stage, require_penalty
from jaxprox.shrinkage.polar import Kernel, rescale, row_norms


class Lift(Penalty):
    """A penalty of the magnitudes that a matrix has."""

    penalty: Penalty
    _axes = 2

    def __post_init__(self) -> None:
        require_penalty(self.penalty)
        if self.penalty._axes != 1:
            raise ValueError(
                f"penalty must act on vectors, got {self.penalty!r}; lift the inner penalty once."
            )

    @abc.abstractmethod
    def _magnitudes(self, x: Array) -> Array: ...

    @abc.abstractmethod
    def _map(self, kernel: Kernel, x: Array) -> Array:
        """`x` with its magnitudes replaced by `kernel(magnitudes)`."""

    @property
    def weak_convexity(self) -> ArrayLike:
        return self.penalty.weak_convexity

    def value(self, x: ArrayLike) -> Array:
        x = self._argument(x)
        return _value(self._for_jit(x), x)

    def prox(self, x: ArrayLike, step: ArrayLike = 1.0) -> Array:
        x = self._argument(x)
        step = _inputs.parameter(step, "step", POSITIVE.scalar(), x.dtype)
        return _prox(self._for_jit(x), x, step)

    def prox_error_bound(self, x: ArrayLike, step: ArrayLike = 1.0) -> Array:
        magnitudes = _magnitudes(self._with(penalty=None), self._argument(x))
        return self.penalty.prox_error_bound(magnitudes, step)

    @abc.abstractmethod
    def _magnitude_steps(self, steps: Array) -> Array:
        """A step for each magnitude, from steps that are shared."""

    @property
    def _jumps(self) -> bool:
        return self.penalty._jumps

    def _first_stage(self, steps: Array) -> Stage:
        stage = self.penalty._first_stage(self._magnitude_steps(steps))
        return lambda x, s, delta: self._map(lambda m: stage(m, self._magnitude_steps(s), delta), x)

    def _check(self, x: Array) -> None:
        self.penalty._check(self._magnitudes_like(x))

    def _samples(self, x: Array) -> list[Traced]:
        return super()._samples(x) + self.penalty._samples(self._magnitudes_like(x))

    def _magnitudes_like(self, x: Array) -> Any:
        """Zeros that take no memory."""
        like = jax.eval_shape(_magnitudes, self._with(penalty=None), x)
        return np.broadcast_to(np.zeros((), like.dtype), like.shape)

    def _argument(self, x: ArrayLike) -> Array:
        x = _inputs.as_array(x, "x", min_ndim=2)
        self._check(x)
        return x


@jit()
def _magnitudes(lift: Lift, x: Array) -> Array:
    """The inner penalty plays no part, so callers leave it out of the cache's key."""
    return lift._magnitudes(x)


@jit()
def _value(lift: Lift, x: Array) -> Array:
    return lift.penalty.value(lift._magnitudes(x)).astype(_inputs.real_dtype(x.dtype))


@jit()
def _prox(lift: Lift, x: Array, step: Array) -> Array:
    if not x.size:
        return x
    return lift._map(lambda m: lift.penalty.prox(m, step), _inputs.widen(x)).astype(x.dtype)


class Grouped(Lift):
    """`penalty` of the row norms of the last two axes: each row is a group.

    The penalty must ignore signs, as every built-in one does. `Grouped(L1(s))` is the group lasso.

    Build it as `Grouped(penalty)`.

    Examples:
        >>> print(jp.Grouped(jp.L1(2.5)).prox([[3.0, 4.0], [1.0, 0.0]]))
        [[1.5 2. ]
         [0.  0. ]]
    """

    def _magnitudes(self, x: Array) -> Array:
        return row_norms(_inputs.widen(x))

    def _map(self, kernel: Kernel, x: Array) -> Array:
        return rescale(kernel, x, row_norms(x))

    @property
    def _separates_rows(self) -> bool:
        return self.penalty._separates_rows

    @property
    def _treats_rows_alike(self) -> bool:
        return self.penalty._treats_rows_alike

    @property
    def _allows_working_sets(self) -> bool:
        return self.penalty._allows_working_sets

    def _magnitude_steps(self, steps: Array) -> Array:
        return steps[..., 0]

    def _shared_steps(self, steps: Array) -> Array:
        return jnp.broadcast_to(self.penalty._shared_steps(steps.min(-1))[..., None], steps.shape)

    def _scaled_prox(self, x: Array, steps: Array) -> Array:
        return self._map(lambda m: self.penalty._scaled_prox(m, self._magnitude_steps(steps)), x)


class Spectral(Lift):
    """`penalty` of the singular values of the last two axes.

    The penalty must ignore signs and order. `Spectral(L1(s))` is the nuclear norm,
    `Spectral(ROWL(w))` a weighted one, and `relax(Spectral(TopK(r)), delta)` a continuous
    truncation to rank r. In `value`, singular values at the level of rounding count as zero.
    The prox has first derivatives, which hold at repeated and zero singular values too.

    Build it as `Spectral(penalty)`.

    Examples:
        >>> print(jp.relax(jp.Spectral(jp.TopK(1)), 1.0).prox(3 * jnp.eye(2)).round(4))
        [[2. 0.]
         [0. 2.]]
    """

    def _magnitudes(self, x: Array) -> Array:
        finite, safe = finite_part(_inputs.widen(x))
        s = svd(safe, compute_uv=False)
        rounding = _rounding(safe) + float(jnp.finfo(x.dtype).eps)
        s = jnp.where(s > rounding * s[..., :1], s, 0)
        return _inputs.nan_unless(finite[..., 0], s)

    def _map(self, kernel: Kernel, x: Array) -> Array:
        finite, x = finite_part(x)
        u, s, vh = svd(lax.stop_gradient(x))
        out = matmul(_times(u, kernel(s)[..., None, :]), vh)
        out = with_derivative_of(out, _linearised(kernel, tangent(x), u, s, vh))
        return _inputs.nan_unless(finite, out)

    def _magnitude_steps(self, steps: Array) -> Array:
        return jnp.diagonal(steps, axis1=-2, axis2=-1)


def _linearised(kernel: Kernel, dx: Array, u: Array, s: Array, vh: Array) -> Array:
    """The derivative by divided differences, since that of the SVD is NaN at repeated values."""
    n = s.shape[-1]
    eye = jnp.broadcast_to(jnp.eye(n, dtype=s.dtype), (*s.shape, n))
    columns = jax.vmap(lambda e: jax.jvp(kernel, (s,), (e,)), -1, (None, -1))
    g, jacobian = lax.stop_gradient(columns(eye))
    slope = jnp.diagonal(jacobian, axis1=-2, axis2=-1)

    floor = _rounding(dx) * s[..., :1, None]
    (si, sj), (gi, gj) = ((a[..., :, None], a[..., None, :]) for a in (s, g))
    tied = jnp.abs(si - sj) <= float(jnp.finfo(s.dtype).eps) ** 0.5 * (si + sj) / 2 + floor
    at_tie = (slope[..., :, None] + slope[..., None, :] - jacobian - jacobian.mT) / 2
    stretch = jnp.where(tied, at_tie, (gi - gj) / jnp.where(tied, 1, si - sj))
    null = si + sj <= floor
    turn = jnp.where(null, slope[..., :, None], (gi + gj) / jnp.where(null, 1, si + sj))
    gain = jnp.diagonal(turn, axis1=-2, axis2=-1)

    left, right = matmul(adjoint(u), dx), matmul(dx, adjoint(vh))
    core = matmul(left, adjoint(vh))
    dg = kernel(s + jnp.real(jnp.diagonal(core, axis1=-2, axis2=-1)))
    inside = _times(core + adjoint(core), stretch / 2) + _times(core - adjoint(core), turn / 2)
    inside += (eye * tangent(dg)[..., None]).astype(dx.dtype)
    below = _times(right - matmul(u, core), gain[..., None, :])
    beside = _times(left - matmul(core, vh), gain[..., :, None])
    return matmul(matmul(u, inside) + below, vh) + matmul(u, beside)


def _times(a: Array, real: Array) -> Array:
    return a * real.astype(a.dtype)


def _rounding(x: Array) -> float:
    """The relative size below which a singular value cannot be told from zero."""
    return 4 * (2 + max(x.shape[-2:]) ** 0.5) * float(jnp.finfo(x.dtype).eps)
