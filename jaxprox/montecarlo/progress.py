"""Takes a run from where it stands to its end, and keeps its checkpoint up to date."""

import contextlib
import errno
import math
import os
import tempfile
import time
import warnings
from collections.abc import Callable, Generator
from pathlib import Path

import jax
import numpy as np
from jax import Array
from jax.experimental import multihost_utils

from jaxprox._inputs import PyTree
from jaxprox._jax.tracing import Traced
from jaxprox.montecarlo import checkpoint, files, identity
from jaxprox.montecarlo.checkpoint import EMPTY, State
from jaxprox.montecarlo.engine import Engine
from jaxprox.montecarlo.moments import Tally

_SECONDS_BETWEEN_SAVES = 2.0
_WORK_PER_SAVE = 10
"""A large file is saved less often, so that saving takes a tenth of the time at most."""


def advance(
    engine: Engine, state: State, n_trials: int, kept: list[np.ndarray]
) -> Generator[State, None, None]:
    """The state after each block. Every trial's outputs go into `kept`, unless that is empty."""

    def keeping(state: State, start: int, leaves: list[np.ndarray]) -> State:
        if not kept or not leaves:
            return state
        stop = start + len(leaves[0])
        for whole, leaf in zip(kept, leaves, strict=True):
            whole[start:stop] = leaf
        return state._replace(values=[whole[:stop] for whole in kept])

    yield (state := keeping(state, 0, state.values))
    if kept:  # An earlier call may have counted trials without keeping them.
        for leaves in engine.run(state.n_kept, state.tally.n_trials):
            yield (state := keeping(state, state.n_kept, leaves))
    for leaves in engine.run(state.tally.n_trials, n_trials):
        yield (state := keeping(state, state.tally.n_trials, leaves).extended(Tally.of(leaves)))


class Journal:
    """The checkpoint of one call."""

    def __init__(
        self, path: Path, trial: Traced, key: Array, n_trials: int, engine: Engine
    ) -> None:
        self._path = Path(os.path.realpath(path))  # A link must stay, and its target be written.
        self._trial, self._engine = trial, engine
        self._identity = identity.of(trial, key, n_trials)
        self._saved, self._due = (0, 0), -math.inf
        self._has_warned = False

    def claim(self, stack: contextlib.ExitStack) -> None:
        """Finds out now, not after hours of work, whether this run can write the file."""
        path, engine = self._path, self._engine
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=path.parent).close()
            is_free = not engine.is_leader or stack.enter_context(files.claimed(path))
        except OSError as error:
            raise ValueError(
                f"checkpoint {path} cannot be written ({error}); choose another."
            ) from error
        if not identity.on_the_leader(is_free, engine):  # It also waits for an earlier call's save.
            raise ValueError(
                f"checkpoint {path} is in use by a run that has not ended; wait for that, or pass "
                "another path."
            )

    def open(self, function: Callable[[Array], PyTree]) -> State:
        path, engine = self._path, self._engine
        stored = checkpoint.load(path) if path.exists() else None
        state = EMPTY if stored is None else stored.state
        if engine.is_multi_process:
            _same_everywhere(state, path)
        if stored is not None:
            verified = identity.verify(path, stored, self._identity, function, self._trial, engine)
            # Saved under its new identity, a file that had to be run again need not be next time.
            if not (verified and stored.format > 1 and stored.identity != self._identity):
                self._saved = _extent(state)
        return state

    def save_if_due(self, state: State) -> None:
        if time.monotonic() >= self._due:
            self.save(state)

    def save(self, state: State) -> None:
        if self._engine.is_leader and _extent(state) != self._saved:
            start = time.monotonic()
            try:
                checkpoint.save(self._path, self._identity, state)
                self._saved = _extent(state)
            except OSError as error:
                self._warn(error)
            end = time.monotonic()
            self._due = end + max(_SECONDS_BETWEEN_SAVES, _WORK_PER_SAVE * (end - start))

    def _warn(self, error: OSError) -> None:
        if not self._has_warned:
            self._has_warned = True
            full = error.errno in (errno.ENOSPC, errno.EDQUOT)
            remedy = "free some space" if full else "check its permissions and close its readers"
            warnings.warn(
                f"checkpoint {self._path} could not be saved ({error}). The run goes on, and the "
                f"file keeps its last {self._saved[0]:,} trials until a save succeeds; {remedy}, "
                "or store the result yourself.",
                RuntimeWarning,
                stacklevel=2,
            )


def _extent(state: State) -> tuple[int, int]:
    return state.tally.n_trials, state.n_kept


def _same_everywhere(state: State, path: Path) -> None:
    with jax.set_mesh(None):
        extents = multihost_utils.process_allgather(np.array(_extent(state), np.int32))
    if np.any(extents != extents[0]):
        raise ValueError(
            f"checkpoint {path} differs between processes, which see {extents[:, 0].tolist()} "
            "finished trials; put it on a file system that all of them share."
        )
