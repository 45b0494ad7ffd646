"""`convert`: the relaxation of a bare function, which has no penalty to say where it jumps."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxprox import _inputs
from jaxprox._guards import unguarded
from jaxprox._inputs import ArrayLike
from jaxprox._jax.closures import hoist, without_derivative
from jaxprox._jax.compiling import jit
from jaxprox._jax.opaque import with_rule
from jaxprox._jax.surrogates import up_to_order
from jaxprox._jax.tracing import trace
from jaxprox._ranges import VANISHING
from jaxprox.shrinkage.crossings import Crossing, crossing, fill_jumps, slope_at
from jaxprox.shrinkage.polar import Kernel, keep_phase

_USE_RELAX = "for an operator on vectors, write a Penalty and use relax."
_IN_PARAMETERS = "In the parameters of its function, convert"


def convert(shrink: Callable[[Array], Array], delta: ArrayLike) -> Callable[[ArrayLike], Array]:
    """The continuous relaxation of any nondecreasing elementwise function (Theorem 2).

    The result is `[T^-1 + delta Id]^-1 ((1 + delta) x)`, where T is `shrink` with its jumps filled
    in. It is `(1 + 1 / delta)`-Lipschitz, and tends to `shrink` as delta falls to zero. A call
    evaluates `shrink` once for each bit of the dtype.

    Derivatives are implicit, also in the parameters that `shrink` closes over. Autodiff cannot
    see a jump move, so that part comes from central differences of its position: about five
    digits in float32 and ten in float64, and no second derivative. A function that is seen to mix
    entries or to fall raises an error, or gives NaN under `jit`.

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
    _inputs.checked(delta, "delta", VANISHING)

    @unguarded
    def relaxed(x: ArrayLike) -> Array:
        x = _inputs.as_array(x, "x")
        cast = _inputs.parameter(delta, "delta", VANISHING, x.dtype)
        real = _inputs.real_dtype(_inputs.working_dtype(x.dtype))
        with _inputs.in_jax("shrink"):
            shape, entry_shape = _output_shapes(shrink, x.shape, real)
        wide, cast, _ = _inputs.broadcast(x=_inputs.widen(x), delta=cast, output=jnp.empty(shape))
        operator = trace(lambda u: shrink(u).astype(real), jnp.real(wide))
        out, couples, falls = _converted(operator, wide, cast, entry_shape)
        if not _inputs.is_traced(couples) and couples:
            raise ValueError(f"shrink must be elementwise, but it mixes entries; {_USE_RELAX}")
        if not _inputs.is_traced(falls) and falls:
            raise ValueError("shrink must be nondecreasing, but it falls; check its sign.")
        return out.astype(x.dtype)

    return relaxed


def _output_shapes(shrink: Kernel, shape: tuple[int, ...], dtype: Any) -> tuple[Any, Any]:
    """For `shape` and for a scalar. If it broadcasts a scalar, it has parameters for each entry."""
    out = jax.eval_shape(lambda u: shrink(u), jax.ShapeDtypeStruct(shape, dtype)).shape
    if len(out) < len(shape) or any(
        a not in (1, b) for a, b in zip(shape[::-1], out[::-1], strict=False)
    ):
        raise ValueError(
            f"shrink must be elementwise, but it turns shape {shape} into {out}; {_USE_RELAX}"
        )
    try:
        return out, jax.eval_shape(lambda u: shrink(u), jax.ShapeDtypeStruct((), dtype)).shape
    except (IndexError, TypeError, ValueError) as error:
        raise ValueError(
            f"shrink must be elementwise, but it fails on a single number; {_USE_RELAX}"
        ) from error


@jit("entry_shape")
def _converted(
    shrink: Kernel, x: Array, delta: Array, entry_shape: tuple[int, ...]
) -> tuple[Array, Array, Array]:
    """With whether `shrink` was seen to mix entries, and to fall."""

    def kernel(x: Array) -> Array:
        return fill_jumps(shrink, x, delta, functools.partial(_observed_jump, shrink, entry_shape))

    out = keep_phase(kernel, x) if jnp.iscomplexobj(x) else kernel(x)
    u = (jnp.abs(x) if jnp.iscomplexobj(x) else x) * (1 + delta)
    couples, falls = without_derivative(lambda: _faults(shrink, u))
    return _inputs.nan_unless(~couples & ~falls, out), couples, falls.any()


def _faults(shrink: Kernel, u: Array) -> tuple[Array, Array]:
    """Changes every other entry to see if the rest follow, and looks for a fall up to |u|."""
    u = jnp.where(jnp.isfinite(u), u, 0)
    odd = sum(jnp.indices(u.shape, jnp.int32, sparse=True), jnp.int32(0)) % 2 == 1
    size, large = jnp.abs(u), 1 + 16 * jnp.abs(u).max(initial=0)
    held, bases = jnp.stack([odd, ~odd] * 2), jnp.stack([u, u, u / 1024, u / 1024])
    changed = jnp.where(held, bases, jnp.stack([0 * u, 0 * u, large + 0 * u, large + 0 * u]))
    # One compiled call serves every probe, so that equal entries round alike.
    out = lax.map(shrink, jnp.concatenate([changed, bases[1:3], jnp.stack([-size, 0 * u, size])]))
    plain, eps = jnp.repeat(out[4:6], 2, 0), float(jnp.finfo(u.dtype).eps)
    couples = (held & (jnp.abs(out[:4] - plain) > 64 * eps * jnp.abs(plain))).any()
    slack = 64 * eps * (jnp.abs(out[4]) + size)
    steep = slope_at(shrink, u) < -(eps**0.5)
    return couples, steep | (jnp.diff(out[6:], axis=0) < -slack[None]).any(0)


def _observed_jump(shrink: Kernel, entry_shape: tuple[int, ...], c: Crossing) -> Array:
    """The jump's position, with its derivative in whatever `shrink` closes over."""
    pure, parameters = hoist(shrink, c.left)

    def per_entry(p: Array) -> bool:
        """Such parameters can all move at once."""
        axes = zip(p.shape[::-1], entry_shape[::-1], strict=False)
        return p.ndim <= len(entry_shape) and all(a in (1, b) for a, b in axes)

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

    position = with_rule(lambda parameters, c: c.left, derivative)
    # Differences of differences would leave too few digits.
    return up_to_order(1, position(parameters, c), _IN_PARAMETERS)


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
