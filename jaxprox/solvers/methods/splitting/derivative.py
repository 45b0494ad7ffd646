"""Derivatives of a solution, by the implicit function theorem.

With u = z + y / C, a solution is a root of grad loss(x) + L^T C (u - prox(u)) and of L x - prox(u).
Its move solves a linear problem of the same form, which the method of multipliers solves in turn.
That method does not mind that y, as for total variation in two dimensions, need not be unique.
"""

import functools

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._arrays import Carry, norm
from jaxprox._jax.autodiff import with_derivative_of
from jaxprox._jax.closures import without_derivative
from jaxprox._jax.linearize import by_autodiff
from jaxprox.linalg import bands, cholesky
from jaxprox.linalg.cholesky import Cholesky
from jaxprox.linalg.krylov import Map, conjugate_gradients
from jaxprox.solvers import implicit
from jaxprox.solvers.methods.splitting import newton
from jaxprox.solvers.methods.splitting.fourier import Circulant
from jaxprox.solvers.methods.splitting.metric import Metric
from jaxprox.solvers.methods.splitting.split import Iterate, Split
from jaxprox.solvers.solution import Status

_MOST_ROUNDS, _MOST_PRODUCTS = 200, 2000
_FORCING = 0.01
_Preconditioner = Circulant | Cholesky | newton.BandFactor
_COUPLING = 1000.0
"""For a large problem. A stiffer one takes fewer rounds, of more products each."""


def attach(problem: Split, metric: Metric, out: Iterate) -> Array:
    """`out.x`, differentiated in whatever the loss, the penalty and the transform hold."""
    n = len(out.x)
    couplings, preconditioner = without_derivative(lambda: _system(problem, metric, out))

    def conditions(pair: Array) -> Array:
        x, u = pair[:n], pair[n:]
        z = problem.penalised.prox(u, 1 / couplings)
        y = with_derivative_of(out.y, couplings * (u - z))
        return jnp.concatenate([problem.gradient(x) + problem.adjoint(y), problem.transform(x) - z])

    pair = jnp.concatenate([out.x, out.z + out.y / couplings])
    converged = out.status == Status.CONVERGED.value
    return implicit.attach(
        _move, conditions, lambda a: a, pair, converged, couplings, preconditioner
    )[:n]


def _system(problem: Split, metric: Metric, out: Iterate) -> tuple[Array, _Preconditioner]:
    stiff = problem.eps**-0.4 if problem.small else _COUPLING
    couplings = metric.couplings(problem, jnp.maximum(out.coupling, stiff))
    if not problem.small:
        return couplings, metric.preconditioner(problem, couplings)
    u, hessian = out.z + out.y / couplings, problem.hessian(out.x)
    y_move = newton.linearise(problem, u, couplings).y_move

    def product(d: Array) -> Array:
        return hessian(d) + problem.adjoint(y_move(problem.times(d)))

    if problem.width is None:
        return couplings, newton.factor_of(cholesky.from_products(product, out.x), metric)
    band = bands.from_products(product, out.x, problem.width)[0]
    return couplings, newton.factor_of_band(band, metric)


def _move(
    conditions: Map,
    _: Map,
    pair: Array,
    rhs: Array,
    couplings: Array,
    preconditioner: _Preconditioner,
) -> Array:
    matrix, n = by_autodiff(conditions, pair)[1], len(pair) - len(couplings)
    solve = functools.partial(_by_multipliers, matrix, preconditioner)

    def forward(_: Map, b: Array) -> Array:
        return jnp.concatenate(solve(b[:n], b[n:])[:2])

    def transposed(transpose: Map, b: Array) -> Array:
        """A change of variables gives it the same form."""
        coupled = transpose(b.at[:n].set(0))[:n]
        x, _, v = solve(b[:n] + coupled, b[n:] / couplings)
        return jnp.concatenate([x, couplings * v])

    return lax.custom_linear_solve(matrix, rhs, forward, transposed)


def _by_multipliers(
    matrix: Map, preconditioner: _Preconditioner, f: Array, g: Array
) -> tuple[Array, Array, Array]:
    """Solves H x + L^T C (1 - J) w = f and L x - J w = g. It returns x, w and w - L x."""
    n, eps = len(f), float(jnp.finfo(f.dtype).eps)
    tol = max(eps**0.45, 1e-6 * isinstance(preconditioner, Circulant))

    # With a factor, rounds are cheap. Two more serve a derivative whose terms nearly cancel.
    enough = 2 if isinstance(preconditioner, Circulant) else 4

    def of_x(x: Array) -> list[Array]:
        return jnp.split(matrix(jnp.concatenate([x, 0 * g])), [n])

    def of_w(w: Array) -> list[Array]:
        return jnp.split(matrix(jnp.concatenate([0 * f, w])), [n])

    def product(d: Array) -> tuple[Array, Array]:
        curved, along = of_x(d)
        return curved + of_w(along)[0], d

    def advance(state: Carry) -> Carry:
        x, _, v, last, streak, count = state
        curved, along = of_x(x)
        b = f - curved - of_w(along + v)[0]
        out = conjugate_gradients(product, b, _FORCING, _MOST_PRODUCTS, None, preconditioner)
        x, w = x + out.x, (along + v) + of_x(out.x)[1]
        # Where the penalty holds x still, it is zero, and f gives the size.
        size = jnp.maximum(norm(x / preconditioner.scale), norm(f * preconditioner.scale) / 64)
        move = norm(out.x / preconditioner.scale) / jnp.where(size > 0, size, 1)
        ratio = jnp.where(move < last, jnp.minimum(move / last, 0.97), 0.97)
        short = (move <= tol * (1 - ratio)) | (streak >= 2)
        count = jnp.where(out.solved | short, count + 1, count + _MOST_ROUNDS // 4)
        return x, w, w + of_w(w)[1] - g, move, jnp.where(short, streak + 1, 0), count

    def unsettled(state: Carry) -> Array:
        return (state[4] < enough) & (state[5] < _MOST_ROUNDS) & ~jnp.isnan(state[3])

    none = jnp.int32(0)
    start = 0 * f, 0 * g, 0 * g, jnp.full((), jnp.inf, f.dtype), none, none
    x, w, v, _, streak, _ = lax.while_loop(unsettled, advance, start)
    one_or_nan = jnp.where(streak >= 2, 1, jnp.nan).astype(f.dtype)
    return one_or_nan * x, one_or_nan * w, one_or_nan * v
