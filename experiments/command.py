"""The command line that experiments and benchmarks share."""

import argparse
import functools
import importlib
import multiprocessing
import os
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path


def main(description: str, modules: Sequence[str], side_by_side: bool) -> None:
    """Runs the chosen modules, each of which has a function `run(report)`."""
    known = {module.rpartition(".")[2]: module for module in modules}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(known)} (default: all)")
    parser.add_argument("--size", choices=["quick", "paper"], default="quick")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, help="the folder for results (default: results/SIZE)")
    options = parser.parse_args()
    if unknown := [name for name in options.names if name not in known]:
        parser.error(f"there is no {unknown[0]!r}; choose from {', '.join(known)}")

    if side_by_side:  # A benchmark times its compilation, so it gets no cache.
        _use_a_compilation_cache()
    folder = options.out or Path("results") / options.size
    chosen = [known[name] for name in options.names or known]
    run = functools.partial(_run, size=options.size, seed=options.seed, folder=folder)
    # A quick run is mostly compilation, which keeps one core busy.
    workers = 2 if side_by_side and options.size == "quick" else 1
    fresh = None if side_by_side else 1  # A benchmark gets a process of its own.
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(workers, spawn, max_tasks_per_child=fresh) as pool:
        for text in pool.map(run, chosen):
            print(text, flush=True)
    print(f"Figures and numbers are in {folder}")


def _use_a_compilation_cache() -> None:
    """The workers read these when they import JAX."""
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path("results", "cache").resolve()))
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")


def _run(module: str, size: str, seed: int, folder: Path) -> str:
    from experiments.report import Report  # Imported late, so that --help needs no JAX.

    report = Report(module.rpartition(".")[2], size, seed, folder)
    importlib.import_module(f"experiments.{module}").run(report)
    return report.finish()
