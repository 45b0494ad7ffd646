"""Compiles a trial once, and runs ranges of trials on threads or on a mesh of devices."""

import collections
import functools
import hashlib
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxprox._inputs import PyTree, fits
from jaxprox._jax import programs

# For a CPU and for an accelerator: the entries that a chunk's largest array should hold, and the
# most trials in a chunk. A CPU wants its chunk in cache, and an accelerator wants to be filled.
_CHUNK_LIMITS = {True: (2**18, 256), False: (2**26, 2**16)}
_BLOCK_ENTRIES = 2**18
_BLOCK_TRIALS = 2**15
_AXIS = "trials"


class Engine:
    """A block is one dispatch: each device runs some chunks in a loop, each chunk under `vmap`."""

    def __init__(
        self,
        trial: Callable[[Array], PyTree],
        key: jax.ShapeDtypeStruct,
        chunk_size: int | None,
        devices: tuple[Any, ...],
    ) -> None:
        on_cpu = devices[0].platform == "cpu"
        single, shapes = jax.make_jaxpr(trial, return_shape=True)(key)
        self.outputs, self.structure = jax.tree.flatten(shapes)
        if not self.outputs or any(
            jnp.issubdtype(o.dtype, jax.dtypes.extended) for o in self.outputs
        ):
            raise TypeError(f"trial must return numeric arrays, or a pytree of them, got {shapes}.")
        self._key, self._single = key, single

        entries, most = _CHUNK_LIMITS[on_cpu]
        largest = programs.largest_array(single.jaxpr)
        if on_cpu and chunk_size and chunk_size > 1:
            fits(4 * largest * chunk_size, f"A chunk with chunk_size={chunk_size}", "lower it")
        fitting = max(1, min(most, entries // largest))
        self.chunk_size = chunk_size or 2 ** (fitting.bit_length() - 1)
        size = sum(o.size for o in self.outputs) or 1
        self._most_chunks = max(1, min(_BLOCK_ENTRIES // size, _BLOCK_TRIALS) // self.chunk_size)

        keys = jax.ShapeDtypeStruct((self.chunk_size,), key.dtype)
        chunk = jax.make_jaxpr(jax.vmap(self._one, (None, 0)))(single.consts, keys)
        self._chunk = programs.one_matrix_at_a_time(chunk.jaxpr) if on_cpu else chunk.jaxpr

        alone = on_cpu and programs.waits_on_the_pool(single.jaxpr)
        if alone:
            devices = tuple({d.process_index: d for d in devices}.values())
        self.mesh = Mesh(np.array(devices), (_AXIS,))
        # One XLA computation of small operations keeps one core busy, so threads fill the others.
        self.workers = _cores() if on_cpu and len(devices) == 1 and not alone else 1
        self._arrays = self._replicated([*chunk.consts], [*single.consts])
        self._block = jax.jit(
            jax.shard_map(
                self._run_block,
                mesh=self.mesh,
                in_specs=PartitionSpec(),
                out_specs=PartitionSpec(),
                check_vma=False,
            )
        )

    def _one(self, closed_over: list[Any], key: Array) -> list[Array]:
        return jax.core.eval_jaxpr(self._single.jaxpr, closed_over, key)

    def _replicated(self, *trees: PyTree) -> PyTree:
        everywhere = NamedSharding(self.mesh, PartitionSpec())
        return jax.tree.map(lambda a: _put(a, everywhere), trees)

    def _run_block(self, arrays: PyTree, key: Array, span: Array) -> list[Array]:
        size, (start, stop, n_chunks) = self.chunk_size, span
        start += lax.axis_index(_AXIS).astype(span.dtype) * n_chunks * size

        def run_chunk(c: Array, buffers: list[Array]) -> list[Array]:
            # Lanes past the end repeat the last trial, so no trial outside the run is drawn.
            index = jnp.minimum(start + c * size + jnp.arange(size, dtype=span.dtype), stop - 1)
            keys = jax.vmap(jax.random.fold_in, (None, 0))(key, index)
            values = jax.core.eval_jaxpr(self._chunk, arrays[0], *arrays[1], keys)
            return [b.at[c].set(v) for b, v in zip(buffers, values, strict=True)]

        buffers = [jnp.zeros((self._most_chunks, size, *o.shape), o.dtype) for o in self.outputs]
        buffers = lax.fori_loop(jnp.uint32(0), n_chunks, run_chunk, buffers)
        return [lax.all_gather(b, _AXIS) for b in buffers]

    def block_size(self, n_trials: int) -> int:
        """About 64 blocks for each worker even the load. Timing plays no part, so runs repeat."""
        stride = self.chunk_size * self.mesh.size
        return stride * max(1, min(self._most_chunks, n_trials // (64 * self.workers * stride)))

    def run(self, key: Array, spans: Iterable[range]) -> Iterator[list[np.ndarray]]:
        """The outputs of each range of trials, in order, with trials along the first axis."""
        (key,), stride = self._replicated(key), self.chunk_size * self.mesh.size

        def arguments(span: range) -> tuple[Any, ...]:
            numbers = np.array([span.start, span.stop, -(-len(span) // stride)], np.uint32)
            return self._arrays, key, *self._replicated(numbers)

        # Compiled on this thread, since JAX's settings are local to a thread.
        compiled = self._compiled(*arguments(range(1)))

        def block(span: range, args: tuple[Any, ...]) -> list[np.ndarray]:
            n_chunks = -(-len(span) // stride)
            buffers = (np.asarray(b.addressable_data(0))[:, :n_chunks] for b in compiled(*args))
            return [b.reshape(n_chunks * stride, *b.shape[3:])[: len(span)] for b in buffers]

        pending: collections.deque[Future[list[np.ndarray]]] = collections.deque()
        pool = ThreadPoolExecutor(self.workers)
        try:
            for span in spans:
                pending.append(pool.submit(block, span, arguments(span)))
                if len(pending) > 2 * self.workers:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)

    def _compiled(self, *args: Any) -> Any:
        if not hasattr(self, "_executable"):
            self._executable = self._block.lower(*args).compile()
        return self._executable

    @functools.cached_property
    def fingerprint(self) -> str:
        """A digest of the trial's program and of the arrays that it closes over."""
        consts = self._single.consts
        program = jax.jit(self._one).lower(consts, self._key).as_text()
        digest = hashlib.sha256(program.encode())
        for const in consts:
            digest.update(np.asarray(_bits(const)).tobytes())
        return digest.hexdigest()


def _is_key(a: Any) -> bool:
    return isinstance(a, jax.Array) and jnp.issubdtype(a.dtype, jax.dtypes.prng_key)


def _bits(a: Any) -> Any:
    return jax.random.key_data(a) if _is_key(a) else a


def _put(a: Any, sharding: NamedSharding) -> Array:
    if sharding.is_fully_addressable:
        return jax.device_put(a, sharding)
    if _is_key(a):
        return jax.random.wrap_key_data(_put(_bits(a), sharding), impl=jax.random.key_impl(a))
    # Each process places its own copy, with no communication.
    local = [jax.device_put(a, device) for device in sharding.addressable_devices]
    return jax.make_array_from_single_device_arrays(np.shape(a), sharding, local)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
