"""Refuses a request before it can exhaust the memory that it would use."""

import contextlib
import functools
import os
from pathlib import Path
from typing import Any

import jax

VARIABLE = "JAXPROX_MEMORY_GIB"
_SHARE_OF_HOST = 0.8
_UNKNOWN_HOST = 2**34
_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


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
    sizes = []
    with contextlib.suppress(AttributeError, ValueError, OSError):  # Windows has no sysconf.
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(ValueError, OSError):
            sizes.append(int(Path(path).read_text()))
    return min(sizes, default=_UNKNOWN_HOST)
