"""The command line that experiments and benchmarks share."""

import argparse
import functools
import gc
import importlib
import importlib.metadata
import multiprocessing
import os
from collections.abc import Collection, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

from experiments import page

_MOST_WORKERS = 4


def main(
    description: str,
    modules: Sequence[str],
    side_by_side: bool,
    unoptimised: Collection[str] = (),
    only_if_named: Collection[str] = (),
) -> None:
    """Runs the chosen modules in order. Each has a function `run(report)`.

    At the quick size, those named in `unoptimised` are compiled without XLA's optimisations.
    """
    known = {module.rpartition(".")[2]: module for module in modules}
    others = f" but {', '.join(only_if_named)}" if only_if_named else ""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "names", nargs="*", help=f"any of {', '.join(known)} (default: all{others})"
    )
    parser.add_argument("--size", choices=["quick", "paper"], default="quick")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, help="the folder for results (default: results/SIZE)")
    if only_if_named:
        parser.add_argument("--text", type=Path, help="a file of text for distilgpt2")
    options = parser.parse_args()
    if unknown := [name for name in options.names if name not in known]:
        parser.error(f"there is no {unknown[0]!r}; choose from {', '.join(known)}")

    names = options.names or [name for name in known if name not in only_if_named]
    workers, folder = 1, options.out or Path("results") / options.size
    if side_by_side:  # A benchmark times its compilation, so it gets no cache.
        _use_a_compilation_cache()
    if side_by_side and options.size == "quick" and set(names).isdisjoint(only_if_named):
        workers = min(len(_cores()), _MOST_WORKERS)
        _favour_compiling()
    run = functools.partial(
        _run, size=options.size, seed=options.seed, folder=folder, text=vars(options).get("text")
    )
    hasty = [options.size == "quick" and name in unoptimised for name in names]
    fresh = None if side_by_side else 1  # A benchmark gets a process of its own.
    spawn = multiprocessing.get_context("spawn")
    setup = functools.partial(_share_the_cores, spawn.Value("i", 0), workers)
    with ProcessPoolExecutor(workers, spawn, setup, max_tasks_per_child=fresh) as pool:
        for text in pool.map(run, map(known.get, names), hasty):
            print(text, flush=True)
    print(f"Every figure and table is on this page:\n{page.write(folder, list(known)).resolve()}")


def _use_a_compilation_cache() -> None:
    """The workers read these when they import JAX."""
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path("results", "cache").resolve()))
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.3")


def _favour_compiling() -> None:
    """A quick run is mostly compilation, and its workers already fill the cores."""
    flags = "--xla_backend_optimization_level=1 --xla_cpu_parallel_codegen_split_count=1"
    if importlib.metadata.version("jax").startswith("0.10."):
        flags += " --xla_cpu_use_fusion_emitters=false"
    os.environ.setdefault("XLA_FLAGS", flags)
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")  # Only a profiler reads them.


def _share_the_cores(started: Any, workers: int) -> None:
    """Each worker keeps to cores of its own, so that its threads do not wait for the others'."""
    if workers == 1:
        return
    gc.set_threshold(200_000, 50, 100)  # JAX's caches make each full collection slow.
    with started.get_lock():
        number, started.value = started.value, started.value + 1
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, _cores()[number::workers])


def _cores() -> list[int]:
    known = hasattr(os, "sched_getaffinity")
    return sorted(os.sched_getaffinity(0) if known else range(os.cpu_count() or 1))


def _run(
    module: str, unoptimised: bool, size: str, seed: int, folder: Path, text: Path | None
) -> str:
    import jax  # Imported late, so that --help needs no JAX.

    from experiments.report import Report

    jax.config.update("jax_disable_most_optimizations", unoptimised)
    report = Report(module.rpartition(".")[2], size, seed, folder, text)
    experiment = importlib.import_module(f"experiments.{module}")
    report.summary = " ".join((experiment.__doc__ or "").partition("\n\n")[0].split())
    experiment.run(report)
    return report.finish()
