"""A run's state in one file, written atomically. `docs/trials.md` gives the formats."""

import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxprox.montecarlo import files
from jaxprox.montecarlo.moments import Moments, Tally

FORMAT = 2
_PREFIX_RATIO = 4


class Identity(NamedTuple):
    """What must agree for a run to continue another."""

    key: list[int]
    n_trials: int
    outputs: list[str]
    """The path, dtype and shape of each output."""
    program: str
    software: str


class State(NamedTuple):
    tally: Tally
    prefixes: list[Tally]
    """Earlier tallies, by which the trial can be recognised from its results."""
    values: list[np.ndarray]
    """Each output of the first trials, as far as they were kept."""

    @property
    def n_kept(self) -> int:
        return len(self.values[0]) if self.values else 0

    def extended(self, block: Tally) -> "State":
        tally = self.tally.merge(block) if self.tally.n_trials else block
        due = not self.prefixes or tally.n_trials >= _PREFIX_RATIO * self.prefixes[-1].n_trials
        return State(tally, [*self.prefixes, tally] if due else self.prefixes, self.values)


EMPTY = State(Tally(0, 0, []), [], [])


class Stored(NamedTuple):
    format: int
    identity: Identity
    state: State


def save(path: Path, identity: Identity, state: State) -> None:
    header = {"format": FORMAT, **identity._asdict(), "kept": state.n_kept}
    header |= {"done": state.tally.n_trials, "n_nonfinite": state.tally.n_nonfinite}
    header |= {"prefixes": [prefix.n_trials for prefix in state.prefixes]}
    tallies = {"tally": state.tally} | {f"prefix.{j}": t for j, t in enumerate(state.prefixes)}
    arrays = {
        f"{part}.{i}.{name}": array
        for part, tally in tallies.items()
        for i, moments in enumerate(tally.moments)
        for name, array in moments._asdict().items()
    }
    for i, values in enumerate(state.values):  # The format has no bfloat16 or other such dtype.
        arrays[f"values.{i}"] = values if values.dtype.isbuiltin == 1 else values.astype(np.float32)
    with files.replacing(path) as file:
        np.savez(file, allow_pickle=False, header=json.dumps(header), **arrays)


def refusal(path: Path, reason: str) -> ValueError:
    return ValueError(
        f"checkpoint {path} {reason}. It is untouched; to start afresh, delete it or pass another "
        "path."
    )


def load(path: Path) -> Stored:
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            arrays = dict(archive)
        header = json.loads(str(arrays["header"]))
        if (version := header["format"]) in (1, FORMAT):
            return _parse(header, arrays)
    except MemoryError:
        raise
    except Exception as error:  # zipfile and NumPy report damage in a dozen ways.
        raise refusal(path, f"is damaged, or is no checkpoint ({error!r})") from error
    reason = f"has format {version}, and this jaxprox reads formats up to {FORMAT}: upgrade it"
    raise refusal(path, reason)


def _parse(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Stored:
    identity = Identity(*(header[name] for name in Identity._fields))
    outputs = range(len(identity.outputs))

    def tally(part: str, n_trials: int, n_nonfinite: int = 0) -> Tally:
        rows = ([arrays[f"{part}.{i}.{name}"] for name in Moments._fields] for i in outputs)
        return Tally(n_trials, n_nonfinite, [Moments(*row) for row in rows])

    if header["format"] == 1:
        prefixes, values = [tally("probe", header["first_block"])], []
    else:
        prefixes = [tally(f"prefix.{j}", n) for j, n in enumerate(header["prefixes"])]
        values = [arrays[f"values.{i}"] for i in outputs] if header["kept"] else []
    state = State(tally("tally", header["done"], header["n_nonfinite"]), prefixes, values)
    return Stored(header["format"], identity, state)
