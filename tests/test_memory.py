"""The limit on memory is that of the job, and a request beyond it is refused at once."""

import numpy as np
import pytest

import jaxprox as jp
from jaxprox import _memory


@pytest.mark.parametrize(
    ("line", "limit"),
    [
        ("0::/slurm/job_7/step_0", "slurm/job_7/memory.max"),
        ("4:cpu,memory:/slurm/job_7/step_0", "memory/slurm/job_7/memory.limit_in_bytes"),
    ],
)
def test_the_limit_of_a_control_group_above_this_process_counts(line, limit, tmp_path, monkeypatch):
    for name, text in ("proc/self/cgroup", line), (f"sys/fs/cgroup/{limit}", 2**20):
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).write_text(f"{text}\n")
    files = list(_memory._limit_files(tmp_path))
    monkeypatch.setattr(_memory, "_limit_files", lambda _: files)
    assert _memory._host_bytes.__wrapped__() == 2**20


def test_an_absurd_count_is_refused():
    with pytest.raises(ValueError, match=r"n_classes=1000000000 would take.*lower n_classes"):
        jp.Multinomial(np.eye(3), [0, 1, 2], n_classes=10**9, intercept=True)
    with pytest.raises(ValueError, match=r"n_values=1000000000 would take.*lower it"):
        jp.path(jp.LeastSquares(np.eye(3), np.ones(3)), jp.L1, n_values=10**9)
