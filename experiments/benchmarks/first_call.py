"""What a call costs in a new process, beside release 0.6.0, which git must be able to find."""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

from experiments import manual
from experiments.report import Report

BASELINE = "8367d17"
CALLS = Path(__file__).with_name("calls.py")


def run(report: Report) -> None:
    jobs = report.setting("jobs", ["lasso 100 50", "jit 500 5000", "recover 40 100"], [
        *("lasso 100 50", "lasso 500 5000", "jit 500 5000", "jit-x 500 5000", "path 2000 1000"),
        *("MCP 2000 1000", "logistic 2000 1000", "logistic 500 20000", "groups 500 5000"),
        *("weak 500 5000", "many 100 50", "variation 256 256", "readme 0 0", "readme 1 0"),
        *("recover 40 100", "recover 500 5000", "subsets 100 20", "subsets 500 5000"),
        "classes 100 20", "trend 300 1", "trend 3000 1", "trend 10000 3",
    ])  # fmt: skip
    rows, repeats = [], report.setting("repeats", 1, 2)
    with tempfile.TemporaryDirectory() as folder:
        roots = [manual.ROOT, *([Path(folder)] if _extract(BASELINE, folder) else [])]
        for job in jobs:
            runs = [[_seconds(root, job) for root in roots] for _ in range(repeats)]
            now, *then = (_fastest(list(side)) for side in zip(*runs, strict=True))
            for call, seconds in now.items():
                before = [f"{side[call]:.3g}" for side in then] or [""]
                ratio = [f"{side[call] / seconds:.2f}" for side in then] or [""]
                rows.append([job, call, f"{seconds:.3g}", *before, *ratio])
    header = "job", "call", "now", BASELINE, "then / now"
    report.table("Seconds, with no cache on disk", header, rows)


def _extract(commit: str, folder: str) -> bool:
    try:
        command = ["git", "archive", commit, "jaxprox"]
        archive = subprocess.run(command, cwd=manual.ROOT, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        print(f"git cannot find commit {commit}, so nothing is compared with it.")
        return False
    with tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")
    return True


def _seconds(root: Path, job: str) -> dict[str, float]:
    """The library comes from `root`, and the job from here."""
    path = os.pathsep.join([str(root), str(manual.ROOT)])
    environment = os.environ | {"PYTHONPATH": path, "JAX_ENABLE_COMPILATION_CACHE": "false"}
    command = [sys.executable, "-P", str(CALLS), *job.split()]
    return json.loads(subprocess.check_output(command, env=environment).splitlines()[-1])


def _fastest(runs: list[dict[str, float]]) -> dict[str, float]:
    return {call: min(run[call] for run in runs) for call in runs[0]}
