"""Compiles a trial's program once, and runs ranges of trials on threads or on a mesh of devices."""

import collections
import functools
import os
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxprox import _memory
from jaxprox._jax import compiling, factorise, mappings, platforms, threads
from jaxprox._jax.digests import is_key, on_the_host
from jaxprox._jax.tracing import Program, Traced
from jaxprox.montecarlo import chunks

_BLOCK_ENTRIES = 2**18
_BLOCK_TRIALS = 2**15
_BLOCKS_PER_WORKER = 64
_AXIS = "trials"


class Engine:
    """A block is one dispatch: each device runs some chunks in a loop, each chunk under `vmap`."""

    def __init__(
        self,
        trial: Traced,
        key: Array,
        n_trials: int,
        chunk_size: int | None,
        devices: tuple[Any, ...],
    ) -> None:
        program, on_cpu = trial.program, devices[0].platform == "cpu"
        alone = on_cpu and factorise.must_run_alone(program.digest.primitives)
        # Among several CPU devices, a callback would run on a thread that is not ours.
        if alone or (on_cpu and program.digest.calls_back):
            devices = tuple({d.process_index: d for d in devices}.values())
        # One XLA computation of small operations keeps one core busy, so threads fill the others.
        self._workers = _cores() if on_cpu and len(devices) == 1 and not alone else 1
        in_cache = on_cpu and platforms.assumed() in (None, "cpu")
        size = chunks.size(program, n_trials, chunk_size, in_cache, self._workers * len(devices))
        self._settings = threads.settings()
        self._block = _block(program, size, devices, (self._settings, platforms.assumed()))
        self._trial, self._key, self._stride = trial, key, size * len(devices)

        self.is_leader = jax.process_index() == devices[0].process_index
        self.is_multi_process = len({d.process_index for d in devices}) > 1
        self._device = next((d for d in devices if d.process_index == jax.process_index()), None)
        self._sharing_memory = len(devices) if on_cpu and not self.is_multi_process else 1
        # Many blocks even the load. Timing plays no part, so runs repeat to the last bit.
        n_chunks = n_trials // (_BLOCKS_PER_WORKER * self._workers * self._stride)
        self._block_size = self._stride * max(1, min(self._block.most_chunks, n_chunks))

    def run(self, start: int, stop: int) -> Iterator[list[np.ndarray]]:
        """The outputs of each block of trials, in order, with trials along the first axis."""
        starts = range(start, stop, self._block_size)
        if starts:
            yield from self._run(range(i, min(i + self._block_size, stop)) for i in starts)

    def _run(self, spans: Iterable[range]) -> Iterator[list[np.ndarray]]:
        with jax.set_mesh(None), jax.disable_jit(False):
            values, key = jax.tree.map(self._block.put, (self._trial.values, self._key))
            compiled = self._block.compiled(values, key, self._span(range(1)))
        workers = self._workers_that_fit()

        def block(span: range) -> list[np.ndarray]:
            with threads.using(self._settings):  # A callback must find the caller's.
                buffers = compiled(values, key, self._span(span))
                n = -(-len(span) // self._stride)
                arrays = [np.asarray(b.addressable_data(0))[:, :n] for b in buffers]
            return [a.reshape(n * self._stride, *a.shape[3:])[: len(span)] for a in arrays]

        pending: collections.deque[Future[list[np.ndarray]]] = collections.deque()
        pool = ThreadPoolExecutor(workers)
        try:
            for span in spans:
                pending.append(pool.submit(block, span))
                if len(pending) > 2 * workers:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:  # After Ctrl-C, saving must not wait for a long block.
            pool.shutdown(wait=False, cancel_futures=True)

    def _span(self, span: range) -> Array:
        n_chunks = -(-len(span) // self._stride)
        return self._block.put(np.array([span.start, span.stop, n_chunks], np.uint32))

    def _workers_that_fit(self) -> int:
        each = self._sharing_memory * self._block.n_bytes
        what = f"A chunk with chunk_size={self._block.size}"
        _memory.require(each, what, "lower it or make the trial smaller", self._device)
        return int(min(self._workers, _memory.limit(self._device) / max(each, 1)))


class _Block:
    """The compiled loop over chunks. It holds no data, so trials with one program share it."""

    def __init__(self, trial: Program, size: int, devices: tuple[Any, ...]) -> None:
        self.size, self._trial, self._devices = size, trial, devices
        entries = sum(out.size for out in trial.jaxpr.out_avals) or 1
        self.most_chunks = max(1, min(_BLOCK_ENTRIES // entries, _BLOCK_TRIALS) // size)
        self._mesh = Mesh(np.array(devices), (_AXIS,))
        self._executable: Any = None
        self.n_bytes = 0  # On each device, by XLA's own count once it has compiled.

    def put(self, a: Any) -> Array:
        if len(self._devices) == 1:
            return jax.device_put(a, self._devices[0])
        everywhere = NamedSharding(self._mesh, PartitionSpec())
        if everywhere.is_fully_addressable:
            return jax.device_put(a, everywhere)
        if is_key(a):
            return jax.random.wrap_key_data(self.put(on_the_host(a)), impl=jax.random.key_impl(a))
        # Each process places its own copy, with no communication.
        local = [jax.device_put(a, device) for device in everywhere.addressable_devices]
        return jax.make_array_from_single_device_arrays(np.shape(a), everywhere, local)

    def compiled(self, *arguments: Any) -> Any:
        if self._executable is None:
            on_cpu = self._devices[0].platform == "cpu"
            run: Any = functools.partial(self._run, chunks.program(self._trial, self.size, on_cpu))
            if len(self._devices) > 1:
                whole = PartitionSpec()
                run = jax.shard_map(
                    run, mesh=self._mesh, in_specs=whole, out_specs=whole, check_vma=False
                )
            lowered = jax.jit(run).lower(*arguments)
            self._executable = lowered.compile(compiling.cpu_loop_options() if on_cpu else None)
            if (use := self._executable.memory_analysis()) is not None:
                self.n_bytes = use.temp_size_in_bytes + use.output_size_in_bytes
        return self._executable

    def _run(self, chunk: Any, values: list[Any], key: Array, span: Array) -> list[Array]:
        size, (start, stop, n_chunks), several = self.size, span, len(self._devices) > 1
        if several:
            start += lax.axis_index(_AXIS).astype(span.dtype) * n_chunks * size

        def run_chunk(c: Array, buffers: list[Array]) -> list[Array]:
            # Lanes past the end repeat the last trial, so no trial outside the run is drawn.
            index = jnp.minimum(start + c * size + jnp.arange(size, dtype=span.dtype), stop - 1)
            if size == 1:
                keys = jax.random.fold_in(key, index[0])[None]
            else:
                keys = jax.vmap(jax.random.fold_in, (None, 0))(key, index)
            outputs = jax.core.eval_jaxpr(chunk.jaxpr, chunk.consts, *values, keys)
            pairs = zip(buffers, outputs, strict=True)
            return [lax.dynamic_update_index_in_dim(b, out, c, 0) for b, out in pairs]

        buffers = [jnp.zeros((self.most_chunks, *o.shape), o.dtype) for o in chunk.out_avals]
        buffers = lax.fori_loop(jnp.uint32(0), n_chunks, run_chunk, buffers)
        return [lax.all_gather(b, _AXIS) if several else b[None] for b in buffers]


@functools.lru_cache(maxsize=32)
def _block(trial: Program, size: int, devices: tuple[Any, ...], settings: Any) -> _Block:
    mappings.make_room(_block.cache_clear)
    return _Block(trial, size, devices)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
