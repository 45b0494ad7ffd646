"""Refuses a request before it can exhaust the memory that it would use."""

import contextlib
import ctypes
import functools
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax

VARIABLE = "JAXPROX_MEMORY_GIB"
_SHARE_OF_HOST = 0.8
_UNKNOWN_HOST = 2**34


def limit(device: Any = None) -> float:
    """The bytes that one request may take on a device, or with None on the host."""
    if text := os.environ.get(VARIABLE):
        with contextlib.suppress(ValueError):
            if float(text) > 0:
                return float(text) * 2**30
        raise ValueError(f"{VARIABLE} must be a number above zero, or inf, got {text!r}.")
    statistics = None if device is None or device.platform == "cpu" else device.memory_stats()
    return (statistics or {}).get("bytes_limit") or _SHARE_OF_HOST * _host_bytes()


def default_device() -> Any:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


def require(n_bytes: float, what: str, remedy: str, device: Any = None) -> None:
    if n_bytes > (most := limit(device)):
        raise ValueError(
            f"{what} would take {_gib(n_bytes)}, over the limit of {_gib(most)}; {remedy}, or "
            f"set the environment variable {VARIABLE} to raise the limit."
        )


def _gib(n_bytes: float) -> str:
    return f"{n_bytes / 2**30:,.0f} GiB" if n_bytes >= 2**37 else f"{n_bytes / 2**30:.3g} GiB"


@functools.cache
def _host_bytes() -> int:
    sizes = [] if (installed := _installed()) is None else [installed]
    for path in _limit_files(Path("/")):
        with contextlib.suppress(ValueError, OSError):  # With no limit, it holds "max".
            sizes.append(int(path.read_text()))
    return min(sizes, default=_UNKNOWN_HOST)


def _installed() -> int | None:
    if sys.platform == "win32":
        kibibytes = ctypes.c_ulonglong()
        known = ctypes.windll.kernel32.GetPhysicallyInstalledSystemMemory(ctypes.byref(kibibytes))
        return 1024 * kibibytes.value if known else None
    with contextlib.suppress(ValueError, OSError):
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return None


def _limit_files(root: Path) -> Iterator[Path]:
    """Those of this process's control group and of each above it, as a Slurm job's is."""
    lines = ["0::/", "0:memory:/"]
    with contextlib.suppress(OSError):
        lines += (root / "proc/self/cgroup").read_text().splitlines()
    for _, controllers, group in (line.split(":", 2) for line in lines):
        if not controllers or "memory" in controllers.split(","):
            folder, name = (
                ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
            )
            for level in (own := Path(group.lstrip("/"))), *own.parents:
                yield root / "sys/fs/cgroup" / folder / level / name
