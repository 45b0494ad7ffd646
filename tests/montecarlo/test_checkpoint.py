import errno
import functools
import json
import os

import jax
import numpy as np
import pytest

import jaxprox as jp
from jaxprox.montecarlo import checkpoint, run
from tests.reference import close

KEY = jax.random.key(0)


def scaled(factor, key):
    return factor * jax.random.uniform(key, (2,))


TRIAL = functools.partial(scaled, np.float32([1, 2]))


@pytest.fixture
def path(tmp_path):
    jp.monte_carlo(KEY, TRIAL, 1000, checkpoint=tmp_path / "new" / "run.npz")
    return tmp_path / "new" / "run.npz"


def refused(path, reason, key=KEY, trial=TRIAL, n_trials=1000):
    before = path.read_bytes()
    with pytest.raises(ValueError, match=reason):
        jp.monte_carlo(key, trial, n_trials, checkpoint=path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_another_run_is_refused(path):
    refused(path, "another key", key=jax.random.key(1))
    refused(path, "n_trials=1000, not 2000", n_trials=2000)
    refused(path, "another trial, with outputs", trial=jax.random.uniform)
    refused(path, "other settings or data", trial=functools.partial(scaled, np.float32([1, 3])))
    refused(path, "other settings or data", trial=functools.partial(scaled, 2.0))


def test_a_damaged_file_is_refused(path):
    whole = path.read_bytes()
    flipped = bytearray(whole)
    with np.load(path) as archive:
        flipped[whole.index(archive["tally.0.mean"].tobytes())] ^= 1
    for content in b"", b"notes", whole[: len(whole) // 2], flipped:
        path.write_bytes(content)
        refused(path, "is damaged")


def test_a_later_format_is_refused(path):
    np.savez(path, header=json.dumps({"format": 3}))
    refused(path, "has format 3")


def test_a_failed_save_keeps_the_last_good_file(path, monkeypatch):
    def full(_):
        raise OSError("no space left")

    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="no space"):
        checkpoint.save(path, checkpoint.Identity([], 1, [], "", ""), checkpoint.EMPTY)
    assert [p.read_bytes() for p in path.parent.iterdir()] == [before]


def test_format_1_from_other_software_resumes(tmp_path):
    """The layout is spelled out here, so that no later release can drift from it."""
    values = np.asarray(
        jax.vmap(lambda i: TRIAL(jax.random.fold_in(KEY, i)))(np.arange(1000)), float
    )
    header = {
        "format": 1,
        "key": [0, 0],
        "n_trials": 1000,
        "outputs": ["float32[2]"],
        "program": "0",
    }
    header |= {"software": "another", "done": 300, "n_nonfinite": 0, "first_block": 100}
    arrays = {}
    for part, v in ("tally", values[:300] + 1), ("probe", values[:100]):
        moments = {"n_finite": np.full(2, len(v)), "mean": v.mean(0), "scatter": len(v) * v.var(0)}
        arrays |= {f"{part}.0.{name}": array for name, array in moments.items()}
    np.savez(path := tmp_path / "run.npz", header=json.dumps(header), **arrays)
    refused(path, "other settings or data", trial=functools.partial(scaled, 2.0))
    # The stored trials were shifted by one, which shows that they are not run again.
    with pytest.warns(RuntimeWarning, match="of format 1 from another, cannot be verified"):
        result = jp.monte_carlo(KEY, TRIAL, 1000, checkpoint=path, chunk_size=7)
    close(result.mean, values.mean(0) + 0.3)


@pytest.mark.parametrize(
    ("call", "code", "remedy"),
    [("fsync", errno.ENOSPC, "free some space"), ("replace", errno.EACCES, "its permissions")],
)
def test_a_failed_save_costs_the_file_and_not_the_result(call, code, remedy, tmp_path, monkeypatch):
    def fail(*_):
        raise OSError(code, "the cause")

    monkeypatch.setattr(os, call, fail)
    with pytest.warns(RuntimeWarning, match=f"could not be saved .*the cause.*{remedy}") as caught:
        result = jp.monte_carlo(KEY, TRIAL, 1000, keep=True, checkpoint=tmp_path / "run.npz")
    assert (len(caught), result.values.shape, list(tmp_path.iterdir())) == (1, (1000, 2), [])


def test_a_link_stays_and_the_file_has_the_usual_permissions(tmp_path):
    link, target, usual = tmp_path / "link.npz", tmp_path / "far" / "run.npz", tmp_path / "usual"
    link.symlink_to(target)
    usual.touch()
    jp.monte_carlo(KEY, TRIAL, 1000, checkpoint=link)
    assert link.is_symlink()
    assert target.stat().st_mode == usual.stat().st_mode
    target.chmod(0o640)
    jp.monte_carlo(KEY, TRIAL, 1000, keep=True, checkpoint=link)
    assert (checkpoint.load(target).state.n_kept, target.stat().st_mode & 0o777) == (1000, 0o640)


def test_a_second_run_on_a_path_in_use_is_refused(tmp_path, monkeypatch):
    path, advance = tmp_path / "run.npz", run.advance

    def interrupted(*arguments):
        with pytest.raises(ValueError, match="in use by a run"):
            jp.monte_carlo(jax.random.key(1), TRIAL, 1000, checkpoint=path)
        return advance(*arguments)

    monkeypatch.setattr(run, "advance", interrupted)
    jp.monte_carlo(KEY, TRIAL, 1000, checkpoint=path)
    assert checkpoint.load(path).identity.key == [0, 0]
    assert list(tmp_path.iterdir()) == [path]
