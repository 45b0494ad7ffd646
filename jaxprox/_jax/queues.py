"""Works on the lanes of a `vmap` a chunk at a time, so that those which have ended cost nothing."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._arrays import positions

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Lanes:
    """A pytree, of which some leaves have a first axis of `size` lanes and the rest are shared."""

    tree: Any
    mapped: Any
    """A flag for each leaf."""
    size: int

    @classmethod
    def of_one(cls, tree: Any) -> Self:
        return cls(tree, jax.tree.map(lambda _: False, tree), 1)

    @property
    def entries(self) -> int:
        """Those that a lane has of its own."""
        pairs = zip(jax.tree.leaves(self.tree), jax.tree.leaves(self.mapped), strict=True)
        return sum(a.size for a, flag in pairs if flag) // self.size

    def beside(self, arrays: Any) -> "Lanes":
        """The pair of this tree and one that is mapped throughout."""
        flags = jax.tree.map(lambda _: True, arrays)
        return Lanes((self.tree, arrays), (self.mapped, flags), self.size)

    def one(self, index: Array | int) -> Any:
        return self._each(lambda a: lax.dynamic_index_in_dim(a, index, keepdims=False))

    def some(self, index: Array) -> Self:
        tree = self._each(lambda a: jnp.asarray(a).at[index].get(mode="clip"))
        return dataclasses.replace(self, tree=tree, size=len(index))

    def side_by_side(self, fn: Callable[[Any], T]) -> T:
        leaves, structure = jax.tree.flatten(self.tree)
        axes = [0 if flag else None for flag in jax.tree.leaves(self.mapped)]
        one = jax.vmap(lambda *a: fn(jax.tree.unflatten(structure, a)), axes, axis_size=self.size)
        return one(*leaves)

    def in_turn(self, fn: Callable[[Any], T]) -> T:
        return lax.map(lambda i: fn(self.one(i)), jnp.arange(self.size, dtype=jnp.int32))

    def in_blocks(self, fn: Callable[["Lanes"], T], most: int) -> T:
        """`fn` of at most `most` lanes at a time, so that its memory does not grow with them."""
        count = -(-self.size // most)
        size = -(-self.size // count)
        if count == 1:
            return fn(self)

        def block(start: Array) -> T:
            tree = self._each(lambda a: lax.dynamic_slice_in_dim(a, start, size))
            return fn(Lanes(tree, self.mapped, size))

        def advance(out: T, start: Array) -> tuple[T, None]:
            """The last block overlaps the one before, since slices stay in range."""
            pairs = out, block(start)
            return jax.tree.map(
                lambda a, b: lax.dynamic_update_slice_in_dim(a, b, start, 0), *pairs
            ), None

        block = jax.jit(block)  # It is traced once, for its shapes and for the loop.
        starts = size * jnp.arange(count, dtype=jnp.int32)
        like = jax.eval_shape(block, starts[0])
        blank = jax.tree.map(lambda a: jnp.zeros((self.size, *a.shape[1:]), a.dtype), like)
        return lax.scan(advance, blank, starts)[0]

    def _each(self, change: Callable[[Array], Array]) -> Any:
        leaves, structure = jax.tree.flatten(self.tree)
        pairs = zip(leaves, jax.tree.leaves(self.mapped), strict=True)
        return jax.tree.unflatten(structure, [change(a) if flag else a for a, flag in pairs])


def updated(
    fn: Callable[[Any, T], T],
    lanes: Lanes,
    state: T,
    wanted: Array,
    chunk: int,
    sizes: Any = None,
    rooms: Sequence[int] = (),
) -> T:
    """Each wanted lane's state becomes `fn(lane, state)`.

    Lanes of like `sizes` share a chunk, but only if the same `rooms` hold them. What `fn` does with
    one lane then cannot depend on another's size, not even in its rounding.
    """
    count, chunk, ends = wanted.sum(dtype=jnp.int32), min(chunk, lanes.size), []
    if sizes is None:
        order = positions(wanted, lanes.size)
    else:
        order = jnp.argsort(jnp.where(wanted, sizes, jnp.iinfo(sizes.dtype).max), dtype=jnp.int32)
        ends = [(wanted & (sizes <= room)).sum(dtype=jnp.int32) for room in rooms]
    breaks = jnp.stack([*ends, count])

    def advance(carry: tuple[Array, T]) -> tuple[Array, T]:
        start, state = carry
        end = jnp.where(breaks > start, breaks, count).min()
        # Spare places repeat the last lane, so they hold up no loop and write the same result.
        index = order[jnp.minimum(start + jnp.arange(chunk, dtype=jnp.int32), end - 1)]
        pairs = lanes.beside(state)
        if chunk == 1:
            new = jax.tree.map(lambda a: jnp.asarray(a)[None], fn(*pairs.one(index[0])))
        else:
            new = pairs.some(index).side_by_side(lambda pair: fn(*pair))
        state = jax.tree.map(lambda a, b: a.at[index].set(b, mode="promise_in_bounds"), state, new)
        return jnp.minimum(start + chunk, end), state

    return lax.while_loop(lambda carry: carry[0] < count, advance, (jnp.int32(0), state))[1]
