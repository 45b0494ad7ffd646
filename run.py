"""Sets up a virtual environment in .venv, then runs the experiments, the benchmarks or the tests.

    python run.py experiments [NAME ...] [--size paper]
    python run.py experiments distilgpt2 [--text FILE]    (it downloads a model of 350 MB)
    python run.py benchmarks [NAME ...] [--size paper]
    python run.py test [PYTEST ARGUMENT ...]

It needs nothing but Python. The variable JAXPROX_VENV names another folder for the environment.
"""

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
COMMANDS = {
    "experiments": ["experiments"],
    "benchmarks": ["experiments.benchmarks"],
    "test": ["pytest", "--numprocesses=auto", "--maxprocesses=4", "--dist=worksteal"],
}


def prepare(extra: str) -> Path:
    """The environment's interpreter, with the project and one of its extras installed."""
    folder = Path(os.environ.get("JAXPROX_VENV", ROOT / ".venv")).resolve()
    python = folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    stamp = folder / f"installed-{extra}"
    wanted = hashlib.sha256(bytes(ROOT) + (ROOT / "pyproject.toml").read_bytes()).hexdigest()
    if python.exists() and stamp.exists() and stamp.read_text() == wanted:
        return python
    print(f"Installing jaxprox[{extra}] in {folder}", flush=True)
    if not python.exists() or subprocess.run([python, "-m", "pip"], capture_output=True).returncode:
        venv.create(folder, with_pip=True, symlinks=os.name != "nt")
    if subprocess.call([python, "-m", "pip", "install", "--quiet", "-e", f".[{extra}]"], cwd=ROOT):
        sys.exit("The installation failed. Mend what pip reports above, and run this again.")
    stamp.write_text(wanted)
    return python


def main(arguments: list[str]) -> int:
    if not arguments or arguments[0] not in COMMANDS:
        print(__doc__)
        return 0 if arguments in (["-h"], ["--help"]) else 2
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("jaxprox needs Python 3.11 or later.")
    command, *rest = arguments
    extra = "language" if command == "experiments" and "distilgpt2" in rest else command
    return subprocess.call([prepare(extra), "-m", *COMMANDS[command], *rest], cwd=ROOT)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
