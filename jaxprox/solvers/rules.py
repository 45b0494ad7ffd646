"""The paper's rules for choosing parameters (section 5.2, Remark 4 and Appendix B).

Each takes the loss's `strong_convexity` (rho) and `smoothness` (kappa). They need rho > 0, so at
least as many rows as columns; otherwise use `recover` or `minimize`.
"""

import jax.numpy as jnp
from jax import Array

from jaxprox import _inputs
from jaxprox._inputs import ArrayLike
from jaxprox._ranges import NONDECREASING, POSITIVE, THRESHOLD, Rule
from jaxprox.shrinkage.elementwise import scale_threshold

__all__ = [
    "delta",
    "erowl_from_shifts",
    "erowl_to_shifts",
    "firm_step",
    "firm_upper",
    "step",
    "step_range",
]

_CURVED = POSITIVE._replace(
    wanted="above zero, which needs at least as many rows as columns (otherwise use jp.recover)"
)
_ABOVE_ONE = Rule(lambda v: (v > 1) & (v < float("inf")), "finite and above 1")
_BLEND = Rule(lambda v: (v > 0) & (v <= 1), "above 0 and at most 1")
_SLACK = Rule(lambda v: (v > 0) & (v < 2), "strictly between 0 and 2")


def delta(strong_convexity: ArrayLike, smoothness: ArrayLike, *, margin: ArrayLike = 1.01) -> Array:
    """`margin * (kappa - rho) / (2 * rho)`: just above the least delta that keeps the guarantee.

    `margin` is the paper's gamma_delta. Where kappa equals rho any delta will do, and the result is
    the square root of the dtype's epsilon.

    Examples:
        >>> print(jp.rules.delta(1.0, 5.0, margin=1.5))
        3.0
    """
    rho, kappa, margin = _curvatures(strong_convexity, smoothness, margin=(margin, _ABOVE_ONE))
    return jnp.maximum(margin * (kappa - rho) / (2 * rho), float(jnp.finfo(rho.dtype).eps) ** 0.5)


def step_range(
    strong_convexity: ArrayLike, smoothness: ArrayLike, delta: ArrayLike
) -> tuple[Array, Array]:
    """`[(1 - beta) / rho, (1 + beta) / kappa)` with `beta = delta / (1 + delta)`.

    With a step in this range, iterating a relaxed operator converges to a global minimiser. The
    range is empty unless delta is above `(kappa - rho) / (2 * rho)`.

    Examples:
        >>> print(*jp.rules.step_range(1.0, 2.0, 1.0))
        0.5 0.75
    """
    rho, kappa, delta = _curvatures(strong_convexity, smoothness, delta=(delta, POSITIVE))
    return 1 / (1 + delta) / rho, (1 + delta / (1 + delta)) / kappa


def step(
    strong_convexity: ArrayLike, smoothness: ArrayLike, delta: ArrayLike, *, blend: ArrayLike = 0.5
) -> Array:
    """A step inside `step_range`: `blend` (the paper's gamma_mu) is the weight of its lower end.

    Examples:
        >>> print(jp.rules.step(1.0, 2.0, 1.0))
        0.625
    """
    low, high = step_range(strong_convexity, smoothness, delta)
    blend = _inputs.parameter(blend, "blend", _BLEND.scalar(), low.dtype)
    names = "the least step, 1 / ((1 + delta) * strong_convexity),", "the greatest"
    slack = 1 + 8 * float(jnp.finfo(low.dtype).eps)
    valid = _inputs.at_most(low, slack * high, names, "raise delta to jp.rules.delta(rho, kappa)")
    return _inputs.nan_unless(valid, blend * low + (1 - blend) * high)


def firm_step(
    strong_convexity: ArrayLike, smoothness: ArrayLike, *, slack: ArrayLike = 1e-6
) -> Array:
    """`(2 - slack) / (kappa + rho)`, the step for firm shrinkage. `slack` is the paper's epsilon.

    Examples:
        >>> print(jp.rules.firm_step(1.0, 3.0, slack=1.0))
        0.25
    """
    rho, kappa, slack = _curvatures(strong_convexity, smoothness, slack=(slack, _SLACK))
    return (2 - slack) / (kappa + rho)


def firm_upper(
    lower: ArrayLike, strong_convexity: ArrayLike, smoothness: ArrayLike, *, slack: ArrayLike = 1e-6
) -> Array:
    """`lower / (firm_step * rho)`: the least upper threshold that keeps the guarantee.

    Examples:
        >>> print(jp.rules.firm_upper(0.5, 1.0, 3.0, slack=1.0))
        2.0
    """
    extra = {"lower": (lower, THRESHOLD), "slack": (slack, _SLACK)}
    rho, kappa, lower, slack = _curvatures(strong_convexity, smoothness, **extra)
    return scale_threshold(lower, (kappa + rho) / ((2 - slack) * rho))


def erowl_to_shifts(weights: ArrayLike, delta: ArrayLike) -> tuple[Array, Array]:
    """eROWL's other parameters (Remark 4): the shifts and the width.

    The shifts `weights / (1 + delta)` are what eROWL shrinks by, so they correspond to ROWL's
    weights. The width, the paper's varpi, is `delta` times their range: at N = 2, magnitudes closer
    than this share their weights.

    Examples:
        >>> print(*jp.rules.erowl_to_shifts([0.0, 4.0], 3.0))
        [0. 1.] 3.0
    """
    weights, delta = _weights(weights, "weights", delta, "delta")
    shifts = scale_threshold(weights, 1 / (1 + delta))
    return shifts, delta * (shifts[..., -1] - shifts[..., 0])


def erowl_from_shifts(shifts: ArrayLike, width: ArrayLike) -> tuple[Array, Array]:
    """The `weights` and `delta` of `erowl`, from the shifts and the width of `erowl_to_shifts`.

    Examples:
        >>> print(*jp.rules.erowl_from_shifts([0.0, 1.0], 3.0))
        [0. 4.] 3.0
    """
    shifts, width = _weights(shifts, "shifts", width, "width")
    spread = _inputs.parameter(
        shifts[..., -1] - shifts[..., 0], "the range of shifts", POSITIVE, shifts.dtype
    )
    return shifts * (1 + width / spread)[..., None], width / spread


def _weights(weights: ArrayLike, name: str, number: ArrayLike, other: str) -> tuple[Array, Array]:
    dtype = _inputs.as_array(weights, name).dtype
    weights = _inputs.parameter(weights, name, NONDECREASING, dtype)
    return weights, _inputs.parameter(number, other, POSITIVE.scalar(), dtype)


def _curvatures(rho: ArrayLike, kappa: ArrayLike, **others: tuple[ArrayLike, Rule]) -> list[Array]:
    """rho, kappa and the other arguments, validated, in one dtype and at one shape."""
    named = {"strong_convexity": (rho, _CURVED), "smoothness": (kappa, POSITIVE), **others}
    dtype = _inputs.as_array(kappa, "smoothness").dtype
    arrays = {name: _inputs.parameter(v, name, rule, dtype) for name, (v, rule) in named.items()}
    first, *rest = _inputs.broadcast(**arrays)
    ordered = _inputs.at_most(first, rest[0], ("strong_convexity", "smoothness"), "swap them")
    return [_inputs.nan_unless(ordered, first), *rest]
