"""The envelope and relaxation of any penalty f, from its value and its prox T alone.

The relaxed prox is a convex combination p of atoms q = T(u). Their weights minimise
`sum(l * (f(q) + |q|^2 / 2)) + delta * |p|^2 / 2 - z . p` over the simplex, with z = (1 + delta) x.
Each round adds the atom at u = z - delta * p and takes an active-set Newton step. The duality gap
bounds the error by sqrt(2 * gap / delta), so about half the digits of the dtype are reached.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox import _inputs
from jaxprox._autodiff import tangent, with_derivative_of
from jaxprox._jax.factorise import in_turn, svd
from jaxprox._linalg import matmul, select
from jaxprox.shrinkage.polar import Kernel

MAX_DIMENSION = 64


class _Mixture(NamedTuple):
    weights: Array
    atoms: Array
    sources: Array
    """The points whose prox gave the atoms."""
    values: Array


class _Search(NamedTuple):
    mixture: _Mixture
    active: Array
    blocked: Array
    best: _Mixture
    gap: Array
    """The duality gap of `best`, plus what rounding can hide of it."""
    patience: Array
    rounds: Array


def relaxed_prox(value: Kernel, prox: Kernel, x: Array, delta: Array) -> tuple[Array, Array]:
    """The relaxation at `x`, and a bound on its error for each vector."""

    def solve(value: Kernel, prox: Kernel, x: Array) -> tuple[Array, Array]:
        z = x + delta * x
        best, gap = _search(value, prox, x, z, delta)
        p = matmul(best.weights, best.atoms)
        out = with_derivative_of(p, _linearised(value, prox, best, gap, z, delta))
        rounding = 4 * float(jnp.finfo(x.dtype).eps) * jnp.linalg.norm(p)
        bound = lax.stop_gradient(jnp.sqrt(2 * gap / delta) + rounding)
        return _inputs.nan_unless(jnp.isfinite(gap), out), bound

    p, bound = _on_real_vectors(solve, value, prox, x)
    return _like(x, p), bound


def envelope_value(value: Kernel, prox: Kernel, x: Array) -> Array:
    """The largest `f(T(u)) + |T(u) - u|^2 / 2 - |u - x|^2 / 2`, by proximal ascent in u."""

    def solve(value: Kernel, prox: Kernel, x: Array) -> Array:
        target = lax.stop_gradient(x)

        def ascend(u: Array, delta: Array) -> tuple[Array, tuple[Array, Array, _Mixture]]:
            best, _ = _search(value, prox, u, u + delta * target, delta)
            u = u + delta * (target - matmul(best.weights, best.atoms))
            q = prox(u)
            height = value(q) + matmul(q - target, (q + target) / 2 - u)
            return u, lax.stop_gradient((height, u, best))

        rounds = lax.scan(ascend, target, 10 ** jnp.arange(1, 7, dtype=x.dtype))[1]
        highest = jnp.argmax(jnp.where(jnp.isnan(rounds[0]), -jnp.inf, rounds[0]))
        height, u, best = jax.tree.map(lambda a: a[highest], rounds)
        mixed = matmul(best.weights, jax.vmap(value)(best.atoms))
        return with_derivative_of(height, mixed + matmul(x, u - x / 2))

    return _on_real_vectors(solve, value, prox, x)


def _search(
    value: Kernel, prox: Kernel, start: Array, z: Array, delta: Array
) -> tuple[_Mixture, Array]:
    start, z, delta = lax.stop_gradient((start, z, delta))
    n, eps = z.size, float(jnp.finfo(z.dtype).eps)
    slots, patience = n + 3, 20 + 4 * n

    def atom_at(u: Array) -> _Mixture:
        q = prox(u)
        return lax.stop_gradient(_Mixture(jnp.zeros((), z.dtype), q, u, value(q)))

    def advance(s: _Search) -> _Search:
        m = s.mixture
        p = matmul(m.weights, m.atoms)
        u = z - delta * p
        new = atom_at(u)
        apart = m.atoms - new.atoms[None]
        costs = m.values - new.values + (apart * (apart / 2 + (new.atoms - u)[None])).sum(-1)
        reach = jnp.abs(z) + delta * jnp.abs(p) + jnp.abs(new.atoms)
        noise = 2 * eps * matmul(m.weights, jnp.abs(m.values) + matmul(jnp.abs(apart), reach))
        gap = jnp.maximum(matmul(m.weights, costs), 0) + noise
        better = gap < s.gap

        # After a step that a weight blocked, the remaining atoms settle before one is added.
        slot = (jnp.arange(slots) == jnp.argmin(jnp.where(s.active, m.weights, -1))) & ~s.blocked
        grown = _Mixture(
            jnp.where(slot, 0, m.weights),
            jnp.where(slot[:, None], new.atoms[None], m.atoms),
            jnp.where(slot[:, None], u[None], m.sources),
            jnp.where(slot, new.values, m.values),
        )
        weights, active, blocked = _newton_step(
            grown.weights, s.active | slot, grown.atoms - p[None], jnp.where(slot, 0, costs), delta
        )
        return _Search(
            mixture=grown._replace(weights=weights),
            active=active,
            blocked=blocked,
            best=select(better, m, s.best),
            gap=jnp.where(better, gap, s.gap),
            patience=jnp.where(gap > 1.5 * noise, jnp.where(better, patience, s.patience - 1), 0),
            rounds=s.rounds + 1,
        )

    first = jax.tree.map(lambda a: jnp.broadcast_to(a, (slots, *a.shape)), atom_at(start))
    active = jnp.arange(slots) == 0
    first = first._replace(weights=active.astype(z.dtype))
    no_gap = jnp.full((), jnp.inf, z.dtype)
    state = _Search(
        first, active, jnp.bool(False), first, no_gap, jnp.int32(patience), jnp.int32(0)
    )
    state = lax.while_loop(lambda s: (s.patience > 0) & (s.rounds < 200 + 100 * n), advance, state)
    return state.best, state.gap


def _newton_step(
    weights: Array, active: Array, offsets: Array, costs: Array, delta: Array
) -> tuple[Array, Array, Array]:
    """Moves the active weights towards their optimum, until one of them reaches zero."""
    info = jnp.finfo(weights.dtype)
    mask = active.astype(weights.dtype)
    gram = delta * matmul(offsets * mask[:, None], (offsets * mask[:, None]).T)
    scale = jnp.maximum(jnp.max(gram), float(info.eps) * jnp.max(jnp.abs(costs) * mask))
    scale = jnp.maximum(scale, info.tiny)
    # Among dependent atoms the small ridge gives a long step, which then removes one of them.
    gram = gram / scale + jnp.diag(jnp.where(active, 2 * float(info.eps), jnp.ones_like(mask)))
    system = jnp.block([[gram, mask[:, None]], [mask[None], jnp.zeros((1, 1), mask.dtype)]])
    right_side = jnp.append(-costs * mask / scale, 1 - weights.sum())
    move = in_turn(jnp.linalg.solve, system, right_side)[:-1]
    move = jnp.where(jnp.isfinite(move).all() & active, move, 0)

    room = jnp.where(move < 0, weights / -move, jnp.inf)
    length = jnp.minimum(room.min(), 1)
    active &= room > length
    weights = jnp.where(active, jnp.maximum(weights + length * move, 0), 0)
    return weights / weights.sum(), active, length < 1


def _linearised(
    value: Kernel, prox: Kernel, best: _Mixture, gap: Array, z: Array, delta: Array
) -> Array:
    """Zero, with the implicit derivative of the relaxation.

    Across a jump of the prox, u must move so that the atoms keep equal costs. Along the jump, it
    follows the atoms' mean Jacobian.
    """
    p, delta0, n = matmul(best.weights, best.atoms), lax.stop_gradient(delta), z.size

    def mean_prox(shift: Array) -> Array:
        return matmul(best.weights, jax.vmap(prox)(best.sources + shift[None]))

    jacobian = lax.stop_gradient(jax.jacfwd(mean_prox)(jnp.zeros_like(p)))
    root = jnp.sqrt(best.weights)
    left, spread, right = svd(root[:, None] * (best.atoms - p[None]))
    # Atoms from one side of a jump still differ, by about the square root of the gap.
    noise = jnp.sqrt(gap) + float(jnp.finfo(p.dtype).eps) * jnp.linalg.norm(p)
    jumps = spread > 10 * noise
    normals = jnp.where(jumps[:, None], right, 0)
    across = matmul(normals.T, normals)
    along = jnp.eye(n, dtype=p.dtype) - across

    costs = tangent(jax.vmap(value)(best.atoms))
    costs = root * (costs - matmul(best.weights, costs))
    shift = matmul(normals.T, matmul(costs, left) / jnp.where(jumps, spread, 1))
    push, drift = tangent(z) - tangent(delta) * p, tangent(mean_prox(jnp.zeros_like(p)))
    system = jnp.eye(n, dtype=p.dtype) + delta0 * matmul(along, jacobian)
    du = matmul(in_turn(jnp.linalg.inv, system), shift + matmul(along, push - delta0 * drift))
    return matmul(across, push - du) / delta0 + matmul(along, matmul(jacobian, du) + drift)


def _on_real_vectors(solve: Callable[..., Any], value: Kernel, prox: Kernel, x: Array) -> Any:
    """Maps `solve(value, prox, vector)` over the batch, a complex vector being twice as long."""
    rows = _as_real(x)
    if rows.shape[-1] > MAX_DIMENSION:
        raise ValueError(
            f"x has {rows.shape[-1]} real dimensions, and the atom method stops at "
            f"{MAX_DIMENSION}; subclass Separable if the penalty is elementwise, or relax it in "
            "blocks along a leading axis."
        )

    def one(row: Array) -> Any:
        return solve(
            lambda v: jnp.asarray(value(_like(x, v))).astype(v.dtype),
            lambda v: _as_real(prox(_like(x, v))),
            row,
        )

    for _ in x.shape[:-1]:
        one = jax.vmap(one)
    return one(rows)


def _as_real(x: Array) -> Array:
    return jnp.concatenate([x.real, x.imag], -1) if jnp.iscomplexobj(x) else x


def _like(x: Array, rows: Array) -> Array:
    return lax.complex(*jnp.split(rows, 2, -1)) if jnp.iscomplexobj(x) else rows
