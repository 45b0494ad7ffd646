"""Keeps jaxprox's own programs from using up the memory mappings that Linux allows a process.

On a CPU a solver's program holds hundreds of them. At the limit, compiling fails with "Cannot
allocate memory", however much memory is free. No program of the user's is ever dropped.
"""

import collections
import gc
from collections.abc import Callable
from pathlib import Path

_IN_USE, _LIMIT = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")
_CROWDED = 0.8
_ALWAYS_KEPT = 8
"""A function with fewer programs keeps them, or others' mappings would cause endless compiling."""
_programs: collections.Counter[Callable[[], None]] = collections.Counter()


def share_in_use() -> float:
    try:
        return _IN_USE.read_bytes().count(b"\n") / int(_LIMIT.read_text())
    except OSError:  # Another system, which shows no such limit.
        return 0.0


def make_room(forget: Callable[[], None]) -> None:
    """Call it before a large program compiles. `forget` drops all programs of its function."""
    many = [other for other, count in list(_programs.items()) if count >= _ALWAYS_KEPT]
    if many and share_in_use() > _CROWDED:
        for other in many:
            other()
            del _programs[other]
        gc.collect()
    _programs[forget] += 1
