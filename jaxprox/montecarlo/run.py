"""Averages a random trial."""

import dataclasses
import functools
import os
import time
import warnings
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.experimental import multihost_utils
from jax.sharding import Mesh
from tqdm import tqdm

from jaxprox import _inputs
from jaxprox._inputs import PyTree
from jaxprox._version import __version__
from jaxprox.montecarlo import checkpoint as files
from jaxprox.montecarlo.engine import Engine
from jaxprox.montecarlo.moments import Tally

_SECONDS_BETWEEN_SAVES = 2.0


@dataclasses.dataclass(frozen=True)
class MonteCarloResult:
    """Statistics over trials. The pytrees are laid out as a trial's output, in NumPy float64.

    Attributes:
        mean: The mean of each entry, over the trials in which that entry is finite.
        stderr: The standard error of that mean. NaN with fewer than two trials.
        nonfinite: For each entry, the number of trials in which it was NaN or infinite.
        n_trials: The number of trials.
        n_nonfinite: The number of trials with any such entry.
    """

    mean: PyTree
    stderr: PyTree
    nonfinite: PyTree
    n_trials: int
    n_nonfinite: int


def monte_carlo(
    key: Array,
    trial: Callable[[Array], PyTree],
    n_trials: int,
    *,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> MonteCarloResult:
    """The mean and standard error of `trial(key)` over `n_trials` independent keys.

    Trial i gets `jax.random.fold_in(key, i)`, so the chunk size and the devices do not change what
    is drawn. All cores, devices and `jax.distributed` processes are used. Values that are not
    finite are left out of the statistics, counted, and reported by a `RuntimeWarning`.

    Call it outside `jit`. As with `jit`, a function is traced and compiled once, so later changes
    to the variables that it reads go unseen: pass a new function, such as a `functools.partial`.

    Args:
        key: A random key. Every process must pass the same one.
        trial: A pure function from a key to a pytree of arrays.
        n_trials: The number of trials, up to 2^31 - 1.
        chunk_size: How many trials run together under `vmap`. It sets the memory. The default fits
            a CPU's cache, or fills an accelerator.
        mesh: The devices to use, along all its axes. The default is every device.
        checkpoint: A file in which to save the state, every two seconds and at the end. If it
            exists, the run continues from it; if it is damaged or of another run, it is refused.
        progress: Whether to show a progress bar. The default shows one on a terminal.

    Examples:
        >>> result = jp.monte_carlo(jax.random.key(0), jax.random.uniform, 10_000)
        >>> print(result.mean.round(1), result.stderr.round(3))
        0.5 0.003
    """
    if _inputs.is_traced(key):
        raise TypeError("key is traced; call monte_carlo outside jit and vmap, which go in trial.")
    key = _inputs.as_key(key)
    _inputs.function(trial, "trial", "lambda key: jax.random.normal(key)")
    n_trials = _inputs.integer(n_trials, "n_trials", low=1)
    if chunk_size is not None:
        chunk_size = min(_inputs.integer(chunk_size, "chunk_size", low=1), n_trials)
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must come from jax.make_mesh, got {_inputs.show(mesh)}.")
    if not isinstance(checkpoint, str | os.PathLike | None):
        raise TypeError(f"checkpoint must be a path, such as 'run.npz', got {checkpoint!r}.")
    devices = tuple(jax.devices() if mesh is None else mesh.devices.flat)
    build = _cached_engine if isinstance(trial, Hashable) else _cached_engine.__wrapped__
    engine = build(trial, jax.ShapeDtypeStruct((), key.dtype), chunk_size, devices, _settings())

    tally = _run(engine, key, n_trials, None if checkpoint is None else Path(checkpoint), progress)
    if tally.n_nonfinite:
        warnings.warn(
            f"{tally.n_nonfinite} of {n_trials} trials gave NaN or inf. Those values are left out "
            "of mean and stderr; result.nonfinite counts them for each entry.",
            RuntimeWarning,
            stacklevel=2,
        )
    rows = [(m.estimate(), m.stderr(), n_trials - m.n_finite) for m in tally.moments]
    mean, stderr, nonfinite = (
        jax.tree.unflatten(engine.structure, column) for column in zip(*rows, strict=True)
    )
    return MonteCarloResult(mean, stderr, nonfinite, n_trials, tally.n_nonfinite)


@functools.lru_cache(maxsize=32)
def _cached_engine(
    trial: Callable[[Array], PyTree],
    key: jax.ShapeDtypeStruct,
    chunk_size: int | None,
    devices: tuple[Any, ...],
    settings: Hashable,
) -> Engine:
    return Engine(trial, key, chunk_size, devices)


def _settings() -> Hashable:
    """The JAX settings that change what a trial computes."""
    names = "jax_enable_x64", "jax_default_matmul_precision", "jax_threefry_partitionable"
    return tuple(getattr(jax.config, name, None) for name in names)


def _run(
    engine: Engine, key: Array, n_trials: int, path: Path | None, progress: bool | None
) -> Tally:
    leader = jax.process_index() == engine.mesh.devices.flat[0].process_index

    def tallies(start: int, stop: int) -> Any:
        size = engine.block_size(n_trials)
        spans = (range(i, min(i + size, stop)) for i in range(start, stop, size))
        return map(Tally.of, engine.run(key, spans))

    saved = None
    if path is not None:
        identity = _identity(engine, key, n_trials)
        files.prepare(path)
        if engine.mesh.is_multi_process:  # The leader may still be saving an earlier call.
            multihost_utils.sync_global_devices("jaxprox checkpoint")
        if path.exists():
            saved = files.load(
                path, identity, lambda n: functools.reduce(Tally.merge, tallies(0, n))
            )
    done = 0 if saved is None else saved.tally.n_trials
    if path is not None and engine.mesh.is_multi_process:
        _same_everywhere(done, path)

    hidden = True if not leader else None if progress is None else not progress
    last_save = time.monotonic()
    with tqdm(total=n_trials, initial=done, unit="trial", disable=hidden, leave=False) as bar:
        for block in tallies(done, n_trials):
            saved = (
                files.Saved(block, block)
                if saved is None
                else saved._replace(tally=saved.tally.merge(block))
            )
            bar.update(block.n_trials)
            due = time.monotonic() - last_save > _SECONDS_BETWEEN_SAVES
            if path is not None and leader and (due or saved.tally.n_trials == n_trials):
                files.save(path, identity, saved)
                last_save = time.monotonic()
    assert saved is not None
    return saved.tally


def _identity(engine: Engine, key: Array, n_trials: int) -> files.Identity:
    leaves = jax.tree.leaves_with_path(jax.tree.unflatten(engine.structure, engine.outputs))
    return files.Identity(
        key=np.asarray(jax.random.key_data(key)).tolist(),
        n_trials=n_trials,
        outputs=[f"{jax.tree_util.keystr(p)} {o.dtype}{list(o.shape)}".strip() for p, o in leaves],
        program=engine.fingerprint,
        software=f"jaxprox {__version__}, jax {jax.__version__}, {jax.default_backend()}",
    )


def _same_everywhere(done: int, path: Path) -> None:
    counts = multihost_utils.process_allgather(np.int32(done))
    if len(set(counts.tolist())) > 1:
        raise ValueError(
            f"checkpoint {path} differs between processes, which see {counts.tolist()} finished "
            "trials; put it on a file system that all of them share."
        )
