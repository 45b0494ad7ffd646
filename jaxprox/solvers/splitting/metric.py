"""The scales of a split problem, found once by probing the loss and the transform.

They give each entry of z a weight, so that a coupling of 1 is as stiff as the loss. They also show
whether the loss and the transform act as convolutions, whose systems a Fourier transform solves.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._jax.batching import when
from jaxprox._linalg import Carry, noise, norm
from jaxprox.solvers.krylov import Map
from jaxprox.solvers.splitting.linear import Circulant, Fourier
from jaxprox.solvers.splitting.problem import Split

_PROBES = 4
_MARGIN = 3.0
"""The coupling stays this far above the penalty's weak convexity."""


class Metric(NamedTuple):
    diagonal: Array
    """That of the loss's Hessian, made positive."""
    weights: Array
    spectrum: Array
    """That of the Hessian over the diagonal. It is flat unless the Hessian is a convolution."""
    spectra: Array
    """The same for L^T weights L, for each array of z."""

    def couplings(self, problem: Split, factors: Array) -> Array:
        """One for each entry of z. Entries that the penalty couples share theirs."""
        etas = jnp.where(problem.etas < jnp.inf, problem.etas, 0)
        wanted = problem.for_each_entry(factors) * self.weights
        return 1 / problem.penalised.steps(jnp.maximum(wanted, _MARGIN * problem.for_each_entry(etas)))

    def in_effect(self, problem: Split, couplings: Array) -> Array:
        """The factors that `couplings` amount to."""
        return jnp.stack([_mean(part) for part in problem.parts(couplings / self.weights)])

    def preconditioner(self, problem: Split, couplings: Array) -> Circulant:
        factors = self.in_effect(problem, couplings)
        total = self.spectrum + jnp.tensordot(factors, self.spectra, 1, precision="highest")
        total = jnp.maximum(total, 64 * problem.eps * total.max())
        return Circulant(lax.rsqrt(self.diagonal), 1 / total, Fourier.of(problem.like))


def measure(problem: Split, x: Array) -> Metric:
    c, fourier = problem.coordinates, Fourier.of(problem.like)
    hessian = problem.hessian(x)
    spectrum, level, convolves = _spectrum(hessian, fourier, x)

    def by_entry() -> Array:
        found = c.flat(problem.objective.prepared().expand(c.tree(x)).diagonal)
        return problem.penalised.positive(jnp.where(jnp.isfinite(found), found, 0))

    exact = problem.objective.exact_diagonal or problem.small
    diagonal = by_entry() if exact else when(~convolves, by_entry, jnp.full_like(x, level))
    weights, root = _weights(problem, diagonal), jnp.sqrt(diagonal)

    def of_part(index: Array) -> Array:
        chosen = problem.for_each_entry((jnp.arange(len(problem.etas)) == index).astype(x.dtype))
        return _spectrum(
            lambda v: problem.adjoint(chosen * weights * problem.times(v / root)) / root, fourier, x
        )[0]

    spectra = lax.map(of_part, jnp.arange(len(problem.etas)))
    return Metric(diagonal, weights, jnp.where(convolves, spectrum / level, 1), spectra)


def _spectrum(matrix: Map, fourier: Fourier, like: Array) -> tuple[Array, Array, Array]:
    """The eigenvalues, their mean, and whether the response at the centre predicts a random one."""
    probe = noise(like, 0)
    response, out = lax.map(matrix, jnp.stack([fourier.impulse(like), probe]))
    spectrum, level = fourier.eigenvalues(response), (response * fourier.impulse(like)).sum()
    mean = (probe * out).sum() / (probe * probe).sum()
    error = norm(out - fourier.filter(spectrum, probe))
    convolves = (error <= norm(out - mean * probe) / 2 + norm(out) / 1024) & (level > 0)
    return jnp.where(convolves, spectrum, jnp.abs(mean)), level, convolves


def _weights(problem: Split, diagonal: Array) -> Array:
    """One over the squared length of each row of L, with the columns scaled as the loss's are."""
    typical = jnp.exp(jnp.log(diagonal).mean())

    def add_probe(i: Array, sums: Carry) -> Carry:
        probe = noise(diagonal, i + 1)
        plain, scaled = problem.times(probe), problem.times(probe * jnp.sqrt(typical / diagonal))
        return sums[0] + plain**2 / _PROBES, sums[1] + scaled**2 / _PROBES

    zeros = jnp.zeros(problem.penalised.coordinates.size, diagonal.dtype)
    plain, scaled = lax.fori_loop(0, _PROBES, add_probe, (zeros, zeros))
    # The ratio has no sampling error where the columns are alike, as a convolution needs.
    mean = problem.for_each_entry(jnp.stack([_mean(part) for part in problem.parts(plain)]))
    lengths = jnp.where((plain > 0) & (scaled > 0), scaled / plain, 1) * mean
    if problem.small:
        lengths = jnp.where(scaled > 0, jnp.clip(lengths, scaled / 4, scaled * 16), lengths)
    return typical / jnp.where(lengths > 0, lengths, 1)


def _mean(part: Array) -> Array:
    return part.sum() / max(part.size, 1)
