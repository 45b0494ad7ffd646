"""The envelope and relaxation of any penalty f, from its value and its prox T alone.

`bundle` does the search. This file takes it to complex vectors and batches, and adds derivatives.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox import _inputs
from jaxprox._arrays import matmul
from jaxprox._jax.autodiff import tangent, with_first_derivative_of
from jaxprox._jax.closures import without_derivative
from jaxprox._jax.factorise import svd
from jaxprox.penalties import bundle
from jaxprox.penalties.bundle import Found, Mixture, Operator
from jaxprox.shrinkage.polar import Kernel

MAX_DIMENSION = 64
_NAME = "The envelope or the relaxation of your own Penalty"


def relaxed_prox(value: Kernel, prox: Kernel, x: Array, delta: Array) -> tuple[Array, Array]:
    """The relaxation at `x`, and a bound on its error: NaN and inf where the search fails."""

    def solve(f: Operator, x: Array) -> tuple[Array, Array]:
        z = x + delta * x
        found, bound = without_derivative(lambda: bundle.solve(f, x, z, delta))
        out = with_first_derivative_of(found.p, _linearised(f, found, z, delta), _NAME)
        return _inputs.nan_unless(found.solved, out), jnp.where(found.solved, bound, jnp.inf)

    p, bound = _on_real_vectors(solve, value, prox, x)
    return _like(x, p), bound


def envelope_value(value: Kernel, prox: Kernel, x: Array) -> Array:
    """The largest `f(T(u)) + |T(u) - u|^2 / 2 - |u - x|^2 / 2`, by proximal ascent in u."""

    def solve(f: Operator, x: Array) -> Array:
        def ascend(u: Array, delta: Array) -> tuple[Array, tuple[Array, Array, Mixture]]:
            z = u + delta * x
            found = bundle.search(f, u, z, delta, bundle.global_frame(z))
            u, m = u + delta * (x - found.p), found.mixture
            q = f.prox(u)
            q = jnp.where(jnp.isfinite(q).all(), q, m.atoms[jnp.argmax(m.weights)])
            height = f.value(q) + matmul(q - x, (q + x) / 2 - u)
            return u, (jnp.where(found.gap < jnp.inf, height, jnp.nan), u, m)

        deltas = 10 ** jnp.arange(1, 7, dtype=x.dtype)
        rounds = without_derivative(lambda: lax.scan(ascend, x, deltas)[1])
        heights = rounds[0]
        highest = jnp.argmax(jnp.where(jnp.isnan(heights), -jnp.inf, heights))
        height, u, mixture = jax.tree.map(lambda a: a[highest], rounds)
        mixed = matmul(mixture.weights, _moving_atoms(f, mixture, u)[1])
        out = with_first_derivative_of(height, mixed + matmul(x, u - x / 2), _NAME)
        # Outside the envelope's domain, each round rises ten times as far as the one before.
        rises = jnp.diff(heights[-4:])
        rounding = float(jnp.finfo(x.dtype).eps) * (deltas[-1] * matmul(x, x) + jnp.abs(height))
        endless = (rises[1:] > 9 * rises[:-1]).all() & (rises[0] > 0) & (rises[-1] > rounding)
        return jnp.where(endless, jnp.inf, out)

    return _on_real_vectors(solve, value, prox, x)


def _moving_atoms(f: Operator, mixture: Mixture, u: Array) -> tuple[Array, Array]:
    """Zeros, with the derivatives of the atoms and of their costs in the penalty's parameters."""
    moves = tangent(jax.vmap(f.prox)(mixture.sources))
    slopes = without_derivative(lambda: jax.vmap(jax.jacfwd(f.value))(mixture.atoms))
    # A move costs nothing, as the atom is optimal, unless a constraint itself is what moves.
    normals = bundle.finite_or_zero(slopes + mixture.atoms - u[None])
    return moves, tangent(jax.vmap(f.value)(mixture.atoms)) + (normals * moves).sum(-1)


def _linearised(f: Operator, found: Found, z: Array, delta: Array) -> Array:
    """Zero, with the implicit derivative of the relaxation.

    Across a jump of the prox, u must move so that the atoms keep equal costs. Along the jump, it
    follows the atoms' mean Jacobian.
    """
    m, delta0 = found.mixture, lax.stop_gradient(delta)
    root, mean = jnp.sqrt(m.weights), matmul(m.weights, m.atoms)
    left, spread, right = svd(root[:, None] * (m.atoms - mean[None]))
    jacobian = without_derivative(lambda: bundle.mean_jacobian(f, m))
    # Atoms from one side of a jump still differ, by their rounding or by the search's error.
    eps = float(jnp.finfo(z.dtype).eps)
    search_error = jnp.linalg.norm(root[:, None] * (m.sources - found.u[None]))
    jumps = spread > eps**0.6 * jnp.linalg.norm(m.atoms * root[:, None]) + 10 * search_error
    normals = jnp.where(jumps[:, None], right, 0)
    tangents = jnp.where(jumps[:, None], 0, right)
    _, slopes, rotation = svd(matmul(tangents, matmul(jacobian, tangents.T)))
    tangents = matmul(rotation, tangents)

    moves, costs = _moving_atoms(f, m, found.u)
    costs = root * (costs - matmul(m.weights, costs))
    shift = matmul(matmul(costs, left) / jnp.where(jumps, spread, 1), normals)
    rhs = tangent(z) - tangent(delta) * found.p
    atom_move = matmul(m.weights, moves) + matmul(jacobian, shift)
    along = (slopes * matmul(tangents, rhs) + matmul(tangents, atom_move)) / (1 + delta0 * slopes)
    return matmul(matmul(normals, rhs - shift), normals) / delta0 + matmul(along, tangents)


def _on_real_vectors(solve: Callable[..., Any], value: Kernel, prox: Kernel, x: Array) -> Any:
    """Maps `solve(operator, vector)` over the batch, a complex vector being twice as long."""
    rows = _as_real(x)
    if rows.shape[-1] > MAX_DIMENSION:
        raise ValueError(
            f"x has {rows.shape[-1]} real dimensions, and the atom method stops at "
            f"{MAX_DIMENSION}; subclass Separable if the penalty is elementwise, or use Blocks."
        )

    def one(row: Array) -> Any:
        f = Operator(
            lambda v: jnp.asarray(value(_like(x, v))).astype(v.dtype),
            lambda v: _as_real(prox(_like(x, v))),
        )
        return solve(f, row)

    for _ in x.shape[:-1]:
        one = jax.vmap(one)
    return one(rows)


def _as_real(x: Array) -> Array:
    return jnp.concatenate([x.real, x.imag], -1) if jnp.iscomplexobj(x) else x


def _like(x: Array, rows: Array) -> Array:
    return lax.complex(*jnp.split(rows, 2, -1)) if jnp.iscomplexobj(x) else rows
