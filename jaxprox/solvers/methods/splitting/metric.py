"""The scales of a split problem, found once by probing the loss and the transform.

They give each entry of z a weight, so that a coupling of 1 is as stiff as the loss. They also show
whether the loss and the transform act as convolutions, whose systems a Fourier transform solves.
"""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxprox._arrays import (
    FALSE,
    Carry,
    namespace,
    noise,
    norm,
    peak,
    rsqrt,
    weighted,
)
from jaxprox._jax.phases import each, repeat, when
from jaxprox.linalg.krylov import Map
from jaxprox.solvers.methods.splitting.fourier import Circulant, Fourier
from jaxprox.solvers.methods.splitting.split import Split
from jaxprox.solvers.methods.splitting.units import Units
from jaxprox.solvers.penalised import positive
from jaxprox.solvers.solution import default_tol

_PROBES = 4
_SHARE, _SHARE_ON_A_BASELINE = 1 / 64, 1 / 4
"""A flat result is ordinary on a baseline, and is judged by the variation that it removed."""


class Metric(NamedTuple):
    curvature: Array
    """The diagonal of the loss's Hessian, made positive."""
    diagonal: Array
    """The same, but no less than its mean if A is wide, as the penalty then holds small columns."""
    weights: Array
    lengths: Array
    """Those of the rows of L."""
    spectrum: Array
    """That of the Hessian over the diagonal. It is flat unless the Hessian is a convolution."""
    spectra: Array
    """The same for L^T weights L, for each array of z."""
    convolution: Array
    """Whether the Hessian is one to rounding, and L^T L but for its boundary."""
    grain: Array
    """How coarsely the loss reads x: a loss that is not quadratic adds the baseline back first."""
    least_share: Array
    """Where the penalty holds x at zero, this share of the loss's own step gives the size."""
    reach: Array
    """As in `Units`."""

    def couplings(self, problem: Split, factors: Array) -> Array:
        """One for each entry of z."""
        return problem.admissible(problem.for_each_entry(factors) * self.weights)

    def norms(self, x: Array, gradient: Array) -> "RelativeNorms":
        xp = namespace(x)
        root = xp.sqrt(self.diagonal)
        x = xp.maximum(xp.abs(x), self.grain / (2 * default_tol(x.dtype)))
        least = self.least_share * norm(gradient / root)
        raw, scaled = xp.maximum(norm(x), least / root.max()), xp.maximum(norm(root * x), least)
        rows = xp.minimum(raw * self.lengths, scaled * rsqrt(self.weights)) / len(x) ** 0.5
        return RelativeNorms(root, raw, scaled, rows)

    def in_effect(self, problem: Split, couplings: Array) -> Array:
        """The factors that `couplings` amount to."""
        return problem.xp.stack([_mean(part) for part in problem.parts(couplings / self.weights)])

    def preconditioner(self, problem: Split, couplings: Array) -> Circulant:
        xp = problem.xp
        factors = self.in_effect(problem, couplings)
        total = self.spectrum + weighted(factors, self.spectra).sum(0)
        total = xp.maximum(total, 64 * problem.eps * total.max())
        return Circulant(rsqrt(self.diagonal), 1 / total, _fourier(problem))


class RelativeNorms(NamedTuple):
    """Measures a move against x, both in the user's units and with the columns scaled alike."""

    root: Array
    raw_size: Array
    size: Array
    rows: Array
    """The size that each entry of L x would have if nothing cancelled."""

    def of_move(self, move: Array) -> Array:
        xp = namespace(move)
        lengths = xp.stack([norm(move), norm(self.root * move)])
        return xp.where(lengths == 0, 0, lengths / xp.stack([self.raw_size, self.size])).max()

    def of_gradient(self, gradient: Array) -> Array:
        """The same for the move that a gradient would cause at the loss's full curvature."""
        xp = namespace(gradient)
        length = norm(gradient / self.root)
        return xp.where(length == 0, 0, length / self.size)

    def of_residual(self, residual: Array) -> Array:
        """The same for L x - z."""
        xp = namespace(residual)
        return norm(xp.where(residual == 0, 0, residual / self.rows)) / len(self.root) ** 0.5


def measure(problem: Split, x: Array, units: Units | None) -> Metric:
    """`units` stand in for a loss that is absent."""
    xp = problem.xp
    c, fourier = problem.coordinates, _fourier(problem)
    hessian = problem.hessian(x)
    spectrum, level, convolves, exactly = _spectrum(hessian, fourier, x)

    def by_entry() -> Array:
        found = c.flat(problem.objective.diagonal(problem.expand(x)))
        return positive(xp.where(xp.isfinite(found), found, 0))

    A = problem.objective.matrix
    exact = A is not None or problem.small
    diagonal = curvature = (
        by_entry() if exact else when(~convolves, by_entry, xp.full_like(x, level))
    )
    if units is not None:
        diagonal = curvature = units.curvature
    if A is not None and A.shape[0] < len(x):
        diagonal = xp.maximum(curvature, curvature.mean())
    (weights, lengths), root = _rows(problem, diagonal), xp.sqrt(diagonal)

    def of_part(index: Array) -> tuple[Array, ...]:
        chosen = problem.for_each_entry((xp.arange(len(problem.etas)) == index).astype(x.dtype))
        return _spectrum(
            lambda v: problem.adjoint(chosen * weights * problem.times(v / root)) / root, fourier, x
        )

    spectra, _, regular, _ = each(of_part, xp.arange(len(problem.etas)))
    spectrum = xp.where(convolves, spectrum / level, 1)
    convolution = exactly & regular.all() & (not exact)
    baseline = peak(problem.level + 0 * x)
    grain = baseline * (0.0 if problem.objective.quadratic else problem.eps)
    if units is not None:  # Or an x of zero would have no size to be measured against.
        grain = 2 * default_tol(x.dtype) * _SHARE * units.size
        spectrum, convolution = xp.full_like(spectrum, _SHARE**2), FALSE
    share = xp.where(baseline > 0, _SHARE_ON_A_BASELINE, _SHARE).astype(x.dtype)
    reach = xp.asarray(0 if units is None else units.reach, x.dtype)
    return Metric(
        curvature, diagonal, weights, lengths, spectrum, spectra, convolution, grain, share, reach
    )


def _fourier(problem: Split) -> Fourier:
    """A small problem needs none, and a Monte-Carlo trial with none can use every core."""
    x = problem.like
    needed = hasattr(x, "shape") and not problem.small
    return Fourier(jax.ShapeDtypeStruct(x.shape, x.dtype) if needed else None)


def _spectrum(matrix: Map, fourier: Fourier, like: Array) -> tuple[Array, ...]:
    """The eigenvalues, their mean, and whether they predict a response roughly, and exactly."""
    xp = namespace(like)
    probe = noise(like, 0)
    response, out = each(matrix, xp.stack([fourier.impulse(like), probe]))
    spectrum, level = fourier.eigenvalues(response), (response * fourier.impulse(like)).sum()
    mean = (probe * out).sum() / (probe * probe).sum()
    error = norm(out - fourier.filter(spectrum, probe))
    convolves = (error <= norm(out - mean * probe) / 2 + norm(out) / 1024) & (level > 0)
    exactly = convolves & (error <= 64 * float(np.finfo(like.dtype).eps) * norm(out))
    return xp.where(convolves, spectrum, xp.abs(mean)), level, convolves, exactly


def _rows(problem: Split, diagonal: Array) -> tuple[Array, Array]:
    """Weights and lengths. A weight is one over the squared length with the columns scaled."""
    xp = problem.xp
    typical = xp.exp(xp.log(diagonal).mean())

    def add_probe(i: Array, sums: Carry) -> Carry:
        probe = noise(diagonal, i + 1)
        plain, scaled = problem.times(probe), problem.times(probe * xp.sqrt(typical / diagonal))
        return sums[0] + plain**2 / _PROBES, sums[1] + scaled**2 / _PROBES

    zeros = xp.zeros(problem.penalised.coordinates.size, diagonal.dtype)
    plain, scaled = repeat(_PROBES, add_probe, (zeros, zeros))
    # The ratio has no sampling error where the columns are alike, as a convolution needs.
    mean = problem.for_each_entry(xp.stack([_mean(part) for part in problem.parts(plain)]))
    squares = (
        xp.where(plain > 0, xp.clip(mean, plain / 8, plain * 64), mean) if problem.small else mean
    )
    squares = xp.where(squares > 0, squares, 1)
    ratio = xp.where((plain > 0) & (scaled > 0), scaled / plain, 1)
    return typical / (ratio * squares), xp.sqrt(squares)


def _mean(part: Array) -> Array:
    return part.sum() / max(part.size, 1)
