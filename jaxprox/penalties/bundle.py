"""Solves z = u + delta * p, with p a convex combination of atoms q = T(u), from T and f alone.

The weights l minimise `sum(l * (f(q) + |q|^2 / 2)) + delta * |p|^2 / 2 - z . p` over the simplex.
Each round adds the atom at the present u, and takes an active-set Newton step in the weights.

Values of f tell apart only atoms that differ in the first half of their digits. So the global
search is followed by local ones, which take their atoms from close to one centre and move them to
it along T's derivative. That leaves one atom for each side of a jump, and all the digits.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.numpy.linalg import norm

from jaxprox._arrays import Carry, matmul, noise
from jaxprox._jax.factorise import in_turn, svd
from jaxprox.shrinkage.polar import Kernel

_MOST_LOCAL_SEARCHES = 5
_GROWTH = 16
_NEAR = 64
"""In roundings."""


class Operator(NamedTuple):
    """A penalty on one real vector."""

    value: Kernel
    prox: Kernel


class Mixture(NamedTuple):
    weights: Array
    atoms: Array
    sources: Array
    """The points whose prox gave the atoms."""
    values: Array


class Found(NamedTuple):
    mixture: Mixture
    u: Array
    p: Array
    gap: Array
    """The duality gap, plus what rounding can hide of it."""
    solved: Array


class Frame(NamedTuple):
    """Near `centre`, T is an atom plus `jacobian` times the move. A global search has neither."""

    centre: Array
    jacobian: Array
    root: Array
    """Times its transpose, it is the inverse of 1 + delta * jacobian."""
    radius: Array
    """How far from the centre atoms are first looked for."""


class _State(NamedTuple):
    mixture: Mixture
    active: Array
    blocked: Array
    best: Found
    radius: Array
    nudge: Array
    patience: Array
    rounds: Array


def solve(f: Operator, x: Array, z: Array, delta: Array) -> tuple[Found, Array]:
    """The solution, to rounding where T is piecewise smooth, and a bound on the error of its p."""
    eps = float(jnp.finfo(z.dtype).eps)

    def advance(state: Carry) -> Carry:
        best, first, count, _ = state
        begun = count > 0
        frame = optax.tree.where(begun, _local_frame(f, best, z, delta), global_frame(z))
        start = jnp.where(begun, frame.centre + frame.radius * _direction(z), x)
        out = search(f, start, z, delta, frame)
        first = optax.tree.where(begun, first, out)
        kept = ~begun | (out.solved & (norm(out.p - first.p) <= bound(first)))
        moving = ~begun | (norm(out.u - frame.centre) > frame.radius)
        # A global search that ran out of rounds is made good by local ones that come to rest.
        out = out._replace(solved=first.solved | ~moving)
        return (
            optax.tree.where(kept, out, best),
            first,
            count + 1,
            kept & moving & (out.gap < jnp.inf),
        )

    def bound(found: Found) -> Array:
        return jnp.sqrt(2 * found.gap / delta) + 4 * eps * norm(found.p)

    def unsettled(state: Carry) -> Array:
        return state[3] & (state[2] <= _MOST_LOCAL_SEARCHES)

    start = _nothing(x), _nothing(x), jnp.int32(0), jnp.bool(True)
    best, first, *_ = lax.while_loop(unsettled, advance, start)
    # If T jumps at zero, u stays there, and p has digits that large atoms would cancel.
    p = jnp.where(norm(best.u) <= _NEAR * _rounding(best.mixture, z, delta), z / delta, best.p)
    # The searches look a little to one side, which must not leave a trace where x is zero.
    p = jnp.where((z == 0) & (jnp.abs(p) <= _NEAR * eps * norm(p)), 0, p)
    return best._replace(p=p), bound(first) + norm(p - first.p)


def global_frame(z: Array) -> Frame:
    eye = jnp.eye(len(z), dtype=z.dtype)
    return Frame(z, 0 * eye, eye, jnp.full((), jnp.inf, z.dtype))


def mean_jacobian(f: Operator, mixture: Mixture) -> Array:
    """T's derivative, averaged over the atoms. Where JAX finds none, it counts as zero."""
    jacobians = finite_or_zero(jax.vmap(jax.jacfwd(f.prox))(mixture.sources))
    return jnp.tensordot(mixture.weights, jacobians, 1, precision="highest")


def finite_or_zero(a: Array) -> Array:
    return jnp.where(jnp.isfinite(a), a, 0)


def _local_frame(f: Operator, found: Found, z: Array, delta: Array) -> Frame:
    jacobian = mean_jacobian(f, found.mixture)
    _, slopes, directions = svd(jacobian)
    root = directions.T * lax.rsqrt(1 + delta * slopes)[None]
    return Frame(found.u, jacobian, root, _NEAR * _rounding(found.mixture, z, delta))


def search(f: Operator, start: Array, z: Array, delta: Array, frame: Frame) -> Found:
    """Adds atoms, the first from `start`, until the gap is rounding or has stopped falling."""
    n, info = z.size, jnp.finfo(z.dtype)
    slots, patience, eps = n + 3, 20 + 4 * n, float(info.eps)

    def advance(s: _State) -> _State:
        m, empty = s.mixture, ~s.active.any()
        mean = matmul(m.weights, m.atoms)
        move = matmul(frame.root, matmul((z - frame.centre) - delta * mean, frame.root))
        u, far = frame.centre + move, norm(move) > s.radius
        near = frame.centre + jnp.where(far, s.radius / norm(move), 1) * move
        new = _atom(f, jnp.where(empty, start, near) + s.nudge * _direction(z), frame)

        apart = m.atoms - new.atoms[None]
        costs = m.values - new.values + (apart * (apart / 2 + (new.atoms - u)[None])).sum(-1)
        size = jnp.abs(z) + delta * jnp.abs(mean) + jnp.abs(new.atoms) + s.nudge / eps
        rounded = jnp.abs(m.values) + jnp.abs(m.atoms * (m.atoms - u[None])).sum(-1)
        floor = 2 * eps * matmul(m.weights, rounded + matmul(jnp.abs(apart), size))
        excess = matmul(m.weights, costs)
        # An excess well below zero means that T is no global minimiser.
        gap, settled = jnp.abs(excess) + floor, excess <= floor / 2
        p = mean + matmul(frame.jacobian, move)
        better = (gap < s.best.gap) & ~far & ~empty
        solved = gap <= eps**0.75 * (floor / eps + matmul(jnp.abs(mean), size))
        best = optax.tree.where(better, Found(m, u, p, gap, solved), s.best)

        # After a step that a weight blocked, the remaining atoms settle before one is added.
        slot = (jnp.arange(slots) == jnp.argmin(jnp.where(s.active, m.weights, -1))) & ~s.blocked
        grown = jax.tree.map(lambda old, a: _put(slot | empty, a, old), m, new)
        offsets, costs = grown.atoms - mean[None], jnp.where(slot, 0, costs)
        weights, active, blocked = optax.tree.where(
            empty,
            (slot.astype(z.dtype), slot, False),
            _newton_step(grown.weights, s.active | slot, matmul(offsets, frame.root), costs, delta),
        )
        left = jnp.where(settled, 0, jnp.where(better, patience, s.patience - 1))
        advanced = _State(
            mixture=grown._replace(weights=weights),
            active=active,
            blocked=blocked,
            best=best,
            radius=jnp.where(far & settled & ~empty, _GROWTH * s.radius, s.radius),
            nudge=0 * s.nudge,
            patience=jnp.where(far | empty, s.patience, left),
            rounds=s.rounds + 1,
        )
        # The solution lies where T jumps, which is where a formula for T may divide 0 by 0.
        nudge = jnp.maximum(_GROWTH * s.nudge, _rounding(m, z, delta) + float(info.tiny) ** 0.4)
        again = s._replace(nudge=nudge, patience=s.patience - 1, rounds=s.rounds + 1)
        return optax.tree.where(jnp.isfinite(new.values + new.atoms.sum()), advanced, again)

    def unsettled(s: _State) -> Array:
        return (s.patience > 0) & (s.rounds < 200 + 100 * n)

    nothing, no = _nothing(z), jnp.bool(False)
    counts = jnp.int32(patience), jnp.int32(0)
    state = _State(
        nothing.mixture, jnp.zeros(slots, bool), no, nothing, frame.radius, 0 * delta, *counts
    )
    return lax.while_loop(unsettled, advance, state).best


def _atom(f: Operator, source: Array, frame: Frame) -> Mixture:
    """In a local search it is moved to the centre. Along T, the gradient of f is u - T(u)."""
    q, shift = jax.jvp(f.prox, (source,), (frame.centre - source,))
    shift = jnp.where(frame.radius < jnp.inf, finite_or_zero(shift), 0)
    value = f.value(q) + matmul((source - q) + (frame.centre - q - shift), shift) / 2
    return Mixture(jnp.zeros_like(value), q + shift, source, value)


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


def _nothing(like: Array) -> Found:
    numbers, vectors = jnp.zeros(len(like) + 3, like.dtype), jnp.zeros_like(like)
    rows = jnp.zeros((len(numbers), len(like)), like.dtype)
    no_gap = jnp.full((), jnp.inf, like.dtype)
    return Found(Mixture(numbers, rows, rows, numbers), vectors, vectors, no_gap, jnp.bool(False))


def _put(slots: Array, new: Array, old: Array) -> Array:
    return jnp.where(jnp.expand_dims(slots, tuple(range(1, old.ndim))), new[None], old)


def _rounding(mixture: Mixture, z: Array, delta: Array) -> Array:
    """That of u."""
    size = norm(z) + delta * norm(matmul(mixture.weights, jnp.abs(mixture.atoms)))
    return float(jnp.finfo(z.dtype).eps) * size


def _direction(like: Array) -> Array:
    """One that lies along no jump."""
    return noise(like, 0) / len(like) ** 0.5
