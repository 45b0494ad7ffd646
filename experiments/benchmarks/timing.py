"""Fair timings on a machine whose speed drifts."""

import ctypes
import gc
import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np


class Timing(NamedTuple):
    seconds: float
    """The fastest call."""
    compiling: float
    """How much longer the first call took."""
    megabytes: float
    """The peak of resident memory during a call, above what was in use before it."""
    answer: Any

    def cells(self) -> list[str]:
        return [f"{self.compiling:.1f}", f"{self.megabytes:.0f}"]


COSTS = "compiling (s)", "peak (MB)"


def race(contenders: dict[str, Callable[[], Any]], repeats: int) -> dict[str, Timing]:
    """The contenders take turns, so that each meets the same drift. A slow one sits some out."""
    first = {name: _timed(call) for name, call in contenders.items()}
    best = {name: _timed(call)[0] for name, call in contenders.items()}
    for _ in range(repeats - 1):
        for name, call in contenders.items():
            if best[name] < 2:
                best[name] = min(best[name], _timed(call)[0])
    return {
        name: Timing(best[name], max(seconds - best[name], 0), _peak(contenders[name]), answer)
        for name, (seconds, answer) in first.items()
    }


def require_agreement(timings: dict[str, Timing], tol: float) -> None:
    """Stops the benchmark unless every answer is the first one, relative to its largest entry."""
    expected, *_ = answers = [np.asarray(t.answer) for t in timings.values()]
    for name, answer in zip(timings, answers, strict=True):
        error = np.abs(answer - expected).max() / np.abs(expected).max()
        if not error <= tol:
            raise RuntimeError(f"{name} differs from the first contender by {error:.1e}.")


def _timed(call: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    answer = jax.block_until_ready(call())
    return time.perf_counter() - start, answer


def _peak(call: Callable[[], Any]) -> float:
    """NaN except on Linux with glibc."""

    def high_water_mark() -> float:
        return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1000

    gc.collect()  # JAX frees the arrays of an earlier call only then.
    try:
        ctypes.CDLL("libc.so.6").malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")
    except OSError:
        return np.nan
    before = high_water_mark()
    _timed(call)
    return max(high_water_mark() - before, 0.0)
