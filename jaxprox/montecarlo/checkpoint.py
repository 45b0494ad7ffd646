"""A run's state in one file, written atomically.

Format 1 is a NumPy `.npz` archive with no pickled object. Its entry `header` is a JSON text of the
fields of `Identity`, with `format`, `done`, `n_nonfinite` and `first_block`. Output i has the
arrays `tally.i.n_finite`, `tally.i.mean` and `tally.i.scatter`, and the same under `probe`, for the
first block alone.
"""

import json
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxprox.montecarlo.moments import Moments, Tally

FORMAT = 1


class Identity(NamedTuple):
    """What must agree for a run to continue another."""

    key: list[int]
    n_trials: int
    outputs: list[str]
    """The path, dtype and shape of each output."""
    program: str
    software: str


class Saved(NamedTuple):
    tally: Tally
    probe: Tally
    """The first block, by which the trial is recognised after an upgrade."""


def save(path: Path, identity: Identity, saved: Saved) -> None:
    counts = {"done": saved.tally.n_trials, "n_nonfinite": saved.tally.n_nonfinite}
    header = {"format": FORMAT, **identity._asdict(), **counts, "first_block": saved.probe.n_trials}
    arrays = {
        f"{part}.{i}.{name}": array
        for part, tally in saved._asdict().items()
        for i, moments in enumerate(tally.moments)
        for name, array in moments._asdict().items()
    }
    descriptor, temporary = tempfile.mkstemp(dir=path.parent, prefix=path.name, suffix=".tmp")
    try:
        with os.fdopen(descriptor, "wb") as file:
            np.savez(file, allow_pickle=False, header=json.dumps(header), **arrays)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    finally:
        Path(temporary).unlink(missing_ok=True)


def prepare(path: Path) -> None:
    """Finds out now, not after hours of work, whether the file can be written."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise ValueError(
            f"checkpoint {path} cannot be written ({error}); choose another."
        ) from error


def load(path: Path, identity: Identity, run_first: Callable[[int], Tally]) -> Saved:
    """The saved state. Raises, and leaves the file as it is, unless it belongs to this run."""

    def refusal(reason: str) -> ValueError:
        return ValueError(
            f"checkpoint {path} {reason}. It is untouched; to start afresh, delete it or pass "
            "another path."
        )

    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            arrays = dict(archive)
        header = json.loads(str(arrays["header"]))
        version = header["format"]
        if version == FORMAT:
            stored = Identity(*(header[name] for name in Identity._fields))

            def moments(part: str) -> list[Moments]:
                names = [
                    [f"{part}.{i}.{n}" for n in Moments._fields] for i in range(len(stored.outputs))
                ]
                return [Moments(*(arrays[name] for name in row)) for row in names]

            saved = Saved(
                Tally(header["done"], header["n_nonfinite"], moments("tally")),
                Tally(header["first_block"], 0, moments("probe")),
            )
    except Exception as error:  # zipfile and NumPy report damage in a dozen ways.
        raise refusal(f"is damaged, or is no checkpoint ({error!r})") from error

    if version != FORMAT:
        raise refusal(f"has format {version}, and this jaxprox reads format {FORMAT}: upgrade it")
    if stored.key != identity.key:
        raise refusal("was made with another key")
    if stored.n_trials != identity.n_trials:
        raise refusal(f"was made with n_trials={stored.n_trials}, not {identity.n_trials}")
    if stored.outputs != identity.outputs:
        raise refusal(f"was made by another trial, with outputs {stored.outputs}")
    # Other software traces the same trial to another program, so then its results are compared.
    if stored.program != identity.program and (
        stored.software == identity.software
        or not _agree(saved.probe, run_first(saved.probe.n_trials))
    ):
        raise refusal("was made by another trial, or with other settings or data")
    return saved


def _agree(stored: Tally, fresh: Tally) -> bool:
    return all(
        np.array_equal(a.n_finite, b.n_finite)
        and np.all(
            np.abs(a.mean - b.mean)
            <= 1e-3 * (np.abs(a.mean) + np.sqrt(a.scatter / stored.n_trials))
        )
        for a, b in zip(stored.moments, fresh.moments, strict=True)
    )
