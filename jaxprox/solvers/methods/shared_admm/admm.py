"""Over-relaxed ADMM on unit columns, with the loss's own prox from one eigendecomposition.

    z = prox of the penalty at w
    x = prox of the loss at 2 z - w
    w = w + 1.8 (x - z)

A step is two products with a matrix that all problems share, and its progress hardly depends on how
alike the columns are. For a penalty that is not convex, the coupling rises from step to step, as in
Meng et al., "ALPS" (2024), and Boža (2024). The support then settles slowly.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox._arrays import Carry, adjoint, adjoint_product, matmul, namespace, weighted
from jaxprox._jax.factorise import in_turn
from jaxprox.linalg.hessians import Gram
from jaxprox.linalg.matrices import Dense
from jaxprox.linalg.sparse import MOST_DENSIFIED
from jaxprox.losses.regression import Regression
from jaxprox.solvers.penalised import Penalised, positive

Prox = Callable[[Array, Array, Array], Array]
"""It takes the step's number first."""

_OVERRELAXATION = 1.8
"""For a convex penalty. With another it would lead to worse minima."""
_FIRST_COUPLING, _LAST_COUPLING = 0.02, 1.0
_QUICK_RANK, _RANK_FOR_EACH = 1024, 32
_MARGIN = 4.0
"""A coupling must end this far above the penalty's weak convexity, or the iterates cycle."""
_DELTAS, _STEPS_EACH, _LAST_STEPS = (10.0, 3.0, 1.0, 0.3, 0.1), 20, 20
FIRST_STAGE = len(_DELTAS) * _STEPS_EACH + _LAST_STEPS
"""Its number of steps. These were all chosen on patches of images, and on layers of a network."""


class Spectrum(NamedTuple):
    """The Hessian is `ridge` + root R^H R root, where R R^H is diagonal and holds the `values`."""

    R: Array
    values: Array
    root: Array
    ridge: Array | None
    steps: Array
    """For each entry, the step at a coupling of 1."""
    gram: Gram | None
    """The Hessian less the ridge, unless A is wide."""


class Point(NamedTuple):
    z: Array
    subgradient: Array
    """That of the penalty at z."""
    coupling: Array
    """At 1, it is the curvature of one entry."""


def applies(A: Any) -> bool:
    """A is a `Matrix`, or as a loss holds it."""
    return isinstance(A, Dense | jax.Array) or A.shape[0] * A.shape[1] <= MOST_DENSIFIED


def repays(shape: tuple[int, ...], n_columns: int) -> bool:
    """Whether the first stage for this many columns of y is worth an eigendecomposition."""
    return min(shape) <= max(_QUICK_RANK, _RANK_FOR_EACH * n_columns)


def spectrum(objective: Regression, penalty: Penalised) -> Spectrum:
    """The objective must be `prepared`. Only a penalty's layout matters here."""
    c, (m, n), xp = penalty.coordinates, objective.A.shape, objective.xp
    root = penalty.steps(positive(c.flat(objective.scales))).reshape(n, -1).min(1) ** -0.5
    if m < n:
        B = weighted(1 / root, objective.effective_matrix().T).T
        values, vectors = _eigen(matmul(B, adjoint(B)))
        R, gram = matmul(adjoint(vectors), B), None
    else:
        gram = objective.steepest()._replace(ridge=None).gram()
        values, vectors = _eigen(weighted(1 / root, weighted(1 / root, gram.matrix).T).T)
        R = weighted(values**0.5, adjoint(vectors))
    steps = penalty.steps(xp.repeat(root**2, c.size // n))
    return Spectrum(R, values, root, objective.ridge, steps, gram)


def _eigen(matrix: Array) -> tuple[Array, Array]:
    """A direction whose value is only rounding is left out."""
    xp = namespace(matrix)
    matrix = xp.where(xp.isfinite(matrix).all(), matrix, 0)  # LAPACK need not end on NaN.
    values, vectors = np.linalg.eigh(matrix) if xp is np else in_turn(jnp.linalg.eigh, matrix)
    kept = values > np.finfo(values.dtype).eps * values[-1]
    return xp.where(kept, values, 0), xp.where(kept[None], vectors, 0)


def product(s: Spectrum, v: Array) -> Array:
    """The Hessian times a move of the unknown."""
    if s.gram is None:
        out = weighted(s.root, adjoint_product(s.R, matmul(s.R, weighted(s.root, v))))
    else:
        out = s.gram(v)
    return out if s.ridge is None else out + weighted(s.ridge, v)


def target(s: Spectrum, gradient_at_zero: Array) -> Array:
    """The t for which the loss is |R root x - t|^2 / 2, but for a constant and the ridge."""
    inverse = jnp.where(s.values > 0, 1 / s.values, 0)
    return -weighted(inverse, matmul(s.R, weighted(1 / s.root, gradient_at_zero)))


def run(
    s: Spectrum,
    penalty: Penalised,
    t: Array,
    start: Point,
    count: Array | int,
    growth: Array | float = 1.0,
    prox: Prox | None = None,
) -> Point:
    """Takes `count` steps, and multiplies the coupling by `growth` before each."""
    c, ridge = penalty.coordinates, 0 if s.ridge is None else s.ridge
    forward, back = (s.R * factor[None].astype(s.R.dtype) for factor in (s.root, 1 / s.root))
    factor = jnp.where(penalty.eta == 0, _OVERRELAXATION, 1).astype(c.dtype)

    def advance(i: Array, state: Carry) -> Carry:
        w, z, coupling = state
        shift, coupling = (w - z) * (1 / growth), growth * coupling
        misfit = weighted(factor / (s.values + coupling), t - matmul(forward, c.tree(z - shift)))
        w = z + c.flat(adjoint_product(back, misfit)) - (factor - 1) * shift
        # The ridge goes with the penalty, so that a wide A keeps its few values.
        steps = s.steps * (1 / coupling)
        kept = 1 if s.ridge is None else 1 / (1 + ridge * steps)
        z = prox(i, kept * w, kept * steps) if prox else penalty.prox(kept * w, kept * steps)
        return w, z, coupling

    w = start.z + s.steps / start.coupling * (start.subgradient + ridge * start.z)
    w, z, coupling = lax.fori_loop(
        jnp.int32(0), jnp.int32(count), advance, (w, start.z, start.coupling)
    )
    return Point(z, coupling * (w - z) / s.steps - ridge * z, coupling)


def stable_coupling(s: Spectrum, penalty: Penalised) -> Array:
    """One at which the iterates of a penalty that is not convex can settle."""
    eta = jnp.where(penalty.eta < jnp.inf, penalty.eta, 0)
    return jnp.maximum(_MARGIN * eta * s.steps.max(), _LAST_COUPLING)


def first_stage(s: Spectrum, penalty: Penalised, t: Array) -> Point:
    """Steps from zero under a rising coupling. A prox that jumps has its stand-in for most."""
    zeros, stand_in = jnp.zeros_like(s.steps), penalty.stand_in(s.steps)

    def prox(i: Array, half: Array, steps: Array) -> Array:
        delta = jnp.array(_DELTAS, zeros.dtype).at[i // _STEPS_EACH].get(mode="clip")
        relaxed = functools.partial(stand_in, delta)
        return lax.cond(i < FIRST_STAGE - _LAST_STEPS, relaxed, penalty.prox, half, steps)

    start = Point(zeros, zeros, jnp.full((), _FIRST_COUPLING, zeros.dtype))
    growth = (stable_coupling(s, penalty) / _FIRST_COUPLING) ** (1 / FIRST_STAGE)
    return run(s, penalty, t, start, FIRST_STAGE, growth, prox if penalty.traits.jumps else None)
