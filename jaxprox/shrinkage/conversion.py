"""Theorem 2 for an elementwise operator T that is known only by its values.

With z = (1 + delta) x, the relaxation is (z - u) / delta, where u solves z in u + delta T(u) once
T's jumps are filled in. Bisection on the bits of u ends at two adjacent floats, at any scale.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxprox import _inputs
from jaxprox._autodiff import tangent, with_derivative_of
from jaxprox._inputs import POSITIVE, ArrayLike
from jaxprox._jax.closures import hoist
from jaxprox._jax.compiling import jit
from jaxprox._jax.tracing import trace
from jaxprox._linalg import select
from jaxprox.shrinkage.polar import Kernel, keep_phase
from jaxprox.shrinkage.rowwise import from_ordered_bits, ordered_bits


class Crossing(NamedTuple):
    """Adjacent floats around a root, and the operator's values there. All are constants."""

    left: Array
    right: Array
    low: Array
    high: Array


def convert(shrink: Callable[[Array], Array], delta: ArrayLike) -> Callable[[ArrayLike], Array]:
    """The continuous relaxation of any nondecreasing elementwise function (Theorem 2).

    The result is `[T^-1 + delta Id]^-1 ((1 + delta) x)`, where T is `shrink` with its jumps filled
    in. It is `(1 + 1 / delta)`-Lipschitz, and tends to `shrink` as delta falls to zero. A call
    evaluates `shrink` once for each bit of the dtype.

    First derivatives are implicit, also in the parameters that `shrink` closes over. Autodiff
    cannot see a jump move, so that part comes from central differences of its position: about
    five digits in float32 and ten in float64.

    Args:
        shrink: Nondecreasing and elementwise on real arrays, odd or not. It is applied to the
            magnitude of complex input.
        delta: The relaxation parameter, above zero. Broadcasts against the input.

    Examples:
        >>> relaxed = jp.convert(lambda x: jp.hard(x, 2.0), delta=1.0)
        >>> print(relaxed([0.5, 1.5, -3.0]))  # firm(x, 1, 2)
        [ 0.  1. -3.]
    """
    _inputs.function(shrink, "shrink", "lambda x: jp.hard(x, 1.0)")
    _inputs.checked(delta, "delta", POSITIVE)

    def relaxed(x: ArrayLike) -> Array:
        x = _inputs.as_array(x, "x")
        cast = _inputs.parameter(delta, "delta", POSITIVE, x.dtype)
        real = _inputs.real_dtype(_inputs.working_dtype(x.dtype))
        shape = jax.eval_shape(lambda u: shrink(u), jax.ShapeDtypeStruct(x.shape, real)).shape
        wide, cast, _ = _inputs.broadcast(x=_inputs.widen(x), delta=cast, output=jnp.empty(shape))
        if shape != np.broadcast_shapes(shape, x.shape):
            raise ValueError(
                f"shrink must be elementwise, but it turns shape {x.shape} into {shape}; "
                "for an operator on vectors, write a Penalty and use relax."
            )
        # If shrink broadcasts a scalar, it has parameters for each entry.
        entry_shape = jax.eval_shape(lambda u: shrink(u), jax.ShapeDtypeStruct((), real)).shape
        operator = trace(lambda u: shrink(u).astype(real), jnp.real(wide))
        return _converted(operator, wide, cast, entry_shape).astype(x.dtype)

    return relaxed


@jit("entry_shape")
def _converted(shrink: Kernel, x: Array, delta: Array, entry_shape: tuple[int, ...]) -> Array:
    def kernel(x: Array) -> Array:
        return fill_jumps(shrink, x, delta, functools.partial(_observed_jump, shrink, entry_shape))

    return keep_phase(kernel, x) if jnp.iscomplexobj(x) else kernel(x)


def fill_jumps(shrink: Kernel, x: Array, delta: Array, jump: Callable[[Crossing], Array]) -> Array:
    """The relaxation of `shrink`. The derivative of `jump(crossing)` is how a jump there moves."""
    z = x + delta * x
    z0, delta0 = lax.stop_gradient((z, delta))
    far = lax.stop_gradient(z0 - delta0 * shrink(z0))
    c = crossing(
        shrink, lambda u, t: (u - z0) + delta0 * t > 0, jnp.minimum(z0, far), jnp.maximum(z0, far)
    )
    # The clip gives exact zeros, and repairs the quotient's cancellation at small delta.
    value = jnp.clip((z0 - c.left) / delta0, c.low, c.high)
    value = jnp.where(jnp.isinf(z), lax.stop_gradient(shrink(x)), value)

    smooth, slope = jax.jvp(shrink, (c.left,), (jnp.ones_like(x),))
    # The second factor is x - value, in a form that keeps its digits at a large delta.
    push = (1 + delta0) * tangent(x) + tangent(delta) * ((c.left - value) / (1 + delta0))
    slope = lax.stop_gradient(slope)
    off_jump = (slope * push + tangent(smooth)) / (1 + delta0 * slope)
    on_jump = (push - tangent(jump(c))) / delta0
    out = with_derivative_of(value, jnp.where(is_jump(c, slope), on_jump, off_jump))
    nondecreasing = (c.low <= c.high + _noise(c, slope)) | jnp.isinf(z)
    return _inputs.nan_unless(~jnp.isnan(z) & nondecreasing, out)


def is_jump(c: Crossing, slope: Array) -> Array:
    return c.high - c.low > _noise(c, slope)


def _noise(c: Crossing, slope: Array) -> Array:
    """The most that a continuous operator changes, by slope and rounding, across a crossing."""
    info = jnp.finfo(c.left.dtype)
    size = jnp.abs(c.high) + (1 + jnp.abs(slope)) * jnp.abs(c.left)
    return 64 * (float(info.eps) * size + float(info.tiny))


def crossing(
    shrink: Kernel, beyond: Callable[[Array, Array], Array], left: Array, right: Array
) -> Crossing:
    """Narrows [left, right] to where the monotone test `beyond(u, shrink(u))` turns true."""
    dtype, n_bits = left.dtype, 8 * left.dtype.itemsize
    most = float(jnp.finfo(dtype).max)

    number = functools.partial(from_ordered_bits, dtype=dtype)

    def probe(index: Array) -> tuple[Array, Array]:
        return index, lax.stop_gradient(shrink(number(index)))

    # The values travel with the ends. Evaluated again, compiled another way, the operator might
    # round differently and put both ends on one side of a jump.
    def halve(i: Array, probes: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        first, middle, last = probes
        past = beyond(number(middle[0]), middle[1]) & (i > 0)
        first, last = select(past, first, middle), select(past, middle, last)
        a, b = first[0], last[0]
        return first, probe((a & b) + ((a ^ b) >> 1)), last

    ends = (ordered_bits(jnp.clip(lax.stop_gradient(e), -most, most)) for e in (left, right))
    first, last = map(probe, ends)
    (a, low), _, (b, high) = lax.fori_loop(0, n_bits + 1, halve, (first, first, last))
    return Crossing(number(a), number(b), low, high)


def _observed_jump(shrink: Kernel, entry_shape: tuple[int, ...], c: Crossing) -> Array:
    """The jump's position, with its derivative in whatever `shrink` closes over."""
    pure, parameters = hoist(shrink, c.left)

    def per_entry(p: Array) -> bool:
        """Such parameters can all move at once."""
        axes = zip(p.shape[::-1], entry_shape[::-1], strict=False)
        return p.ndim <= len(entry_shape) and all(a in (1, b) for a, b in axes)

    @jax.custom_jvp
    def position(parameters: list[Array], c: Crossing) -> Array:
        return c.left

    def derivative(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
        parameters, c = lax.stop_gradient(primals)
        total = jnp.zeros_like(c.left)
        for i, (p, dp) in enumerate(zip(parameters, tangents[0], strict=True)):
            if isinstance(dp, SymbolicZero) or not jnp.issubdtype(p.dtype, jnp.floating):
                continue

            def moved(p: Array, u: Array, i: int = i) -> Array:
                return pure([*parameters[:i], p, *parameters[i + 1 :]], u)

            dp = dp.astype(total.dtype)
            if per_entry(p):
                speed = _jump_speed(moved, c, p)
                total += speed * jnp.broadcast_to(dp, total.shape)
            else:
                speeds = lax.map(functools.partial(_entry_speed, moved, c, p), jnp.arange(p.size))
                total += jnp.tensordot(dp.ravel(), speeds, 1, precision="highest")
        return position(*primals), total

    position.defjvp(derivative, symbolic_zeros=True)
    return position(parameters, c)


def _entry_speed(shrink: Callable[..., Array], c: Crossing, p: Array, i: Array) -> Array:
    """`_jump_speed` for one entry of a parameter that every element shares, such as a codebook."""
    flat = p.ravel()
    return _jump_speed(lambda v, u: shrink(flat.at[i].set(v).reshape(p.shape), u), c, flat[i])


def _jump_speed(shrink: Callable[[Array, Array], Array], c: Crossing, p: Array) -> Array:
    """How fast the jumps of `shrink(p, u)` at `c` move with a parameter that broadcasts."""
    ratio = float(jnp.finfo(c.left.dtype).eps) ** (1 / 3)
    everywhere = jnp.full_like(c.left, jnp.inf)

    def position(move: Array) -> Array:
        # A jump is recognised by its middle value, which moves with the parameter too.
        sides, drift = jax.jvp(lambda p: shrink(p, c.left) + shrink(p, c.right), (p,), (move,))
        moved = functools.partial(shrink, p + move)
        return crossing(moved, lambda _, t: t > (sides + drift) / 2, -everywhere, everywhere).right

    # A step relative to the parameter keeps it valid. Near zero that is too short to measure.
    short, long = ratio * jnp.abs(p), ratio * jnp.maximum(jnp.abs(p), 1)
    places = lax.map(position, jnp.stack([short, -short, long, -long]))
    near, far = places[0] - places[1], places[2] - places[3]
    use_short = (jnp.abs(near) > ratio * jnp.abs(c.left) / 64) | ~(jnp.abs(far) < 1 / ratio**3)
    short, long = (jnp.broadcast_to(h, near.shape).astype(near.dtype) for h in (short, long))
    speed = jnp.where(use_short, near / (2 * short), far / (2 * long))
    return jnp.where(jnp.isfinite(speed), speed, 0)
