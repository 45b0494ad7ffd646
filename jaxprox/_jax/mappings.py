"""Keeps compiled programs from using up the memory mappings that Linux allows a process.

On a CPU a solver's program holds hundreds of them, and JAX's caches keep it. At the limit,
compiling fails with "Cannot allocate memory", however much memory is free.
"""

from collections.abc import Callable
from pathlib import Path

import jax

_IN_USE, _LIMIT = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")


def make_room(*clear_more: Callable[[], None], above: float = 0.8) -> None:
    """Empties JAX's caches, and calls `clear_more`, if over this share of the limit is in use.

    Counting takes milliseconds, so call it only where a large program is about to compile.
    """
    try:
        share = _IN_USE.read_bytes().count(b"\n") / int(_LIMIT.read_text())
    except OSError:  # Another system, which shows no such limit.
        return
    if share > above:
        for clear in (*clear_more, jax.clear_caches):
            clear()
