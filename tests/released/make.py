"""Stores what a user of a release could have stored. The tests open it with today's code.

Run it with the release on the path, and name a new folder:

    PYTHONPATH=path/to/release python tests/released/make.py tests/released/COMMIT
"""

import functools
import operator
import pickle
import shutil
import sys
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import jaxprox as jp
from jaxprox.sklearn import SparseRegressor

N_TRIALS = 600
A = np.float32([[2, 0, 1], [0, 1, 1], [1, -1, 0], [0.5, 2, -3]])
Y = np.float32([3, -1, 2, 0.5])


def plain_trial(key):
    return {"draw": jax.random.normal(key, (2,))}


def solver_trial(key):
    A, y, x = jp.sparse_problem(key, 12, 4, 2, 20)
    return jp.system_mismatch(jp.minimize(jp.LeastSquares(A, y), jp.L1(0.5)).x, x)


def recover_trial(key):
    A, y, x = jp.sparse_problem(key, 20, 40, 4, 20)
    return jp.system_mismatch(jp.recover(A, y).x, x)


TRIALS = {"plain": plain_trial, "solver": solver_trial}


def objects():
    loss, key = jp.LeastSquares(A, Y), jax.random.key(0)
    return {
        "penalty": jp.MCP(0.5, 3.0),
        "relaxed": jp.relax(jp.ROWL([0.0, 0.5, 1.0]), 2.0),
        "lifted": jp.relax(jp.Grouped(jp.L0(0.5)), 1.0),
        "loss": loss,
        "mapped loss": jax.tree.map(jnp.asarray, loss),
        "function loss": jp.LeastSquares(
            functools.partial(operator.matmul, A), Y, like=np.zeros(3)
        ),
        "smooth loss": jp.Smooth(jax.tree_util.Partial(operator.matmul, Y[:3]), smoothness=1.0),
        "solution": jp.minimize(loss, jp.L1(0.5)),
        "result": jp.monte_carlo(key, plain_trial, 50),
        "problem": jp.sparse_problem(key, 4, 3, 1, 20),
        "report": jp.checks.mol_grad(key, jnp.tanh, 2, n_samples=16),
        "state": jp.optax.proximal(jp.L1(1.0), 0.1).init(Y),
        "status": jp.Status.STALLED,
        "names": {name: getattr(jp, name) for name in jp.__all__ if callable(getattr(jp, name))},
    }


def fitted_objects():
    """The losses, penalties and estimators that 8367d17 added, each with what it gave."""
    options = {"intercept": True, "weights": [1, 2, 0.5, 1], "ridge": 0.1}
    losses = [
        jp.LeastSquares(scipy.sparse.csr_array(A), Y, **options),
        jp.Logistic(A, Y > 1, **options),
    ]
    penalties = [
        2.0 * jp.L1(0.1),
        jp.NonNegative(jp.L1(0.1)),
        jp.Box(-0.5, 0.5),
        jp.Flat(jp.TopK(2)),
        jp.Along(jp.Blocks(jp.TopK(1), 3), 0),
        jp.Grouped(jp.L1(0.1), groups=[0, 0, 1]),
    ]
    estimator = SparseRegressor(penalty=jp.L1(0.5)).fit(A, Y)
    return {
        "fits": [(loss, jp.minimize(loss, penalties[0])) for loss in losses],
        "proxes": [(penalty, penalty.prox(A[3])) for penalty in penalties],
        # scikit-learn warns of a pickle from another version of itself, so this is only our part.
        "estimator": (type(estimator), vars(estimator)),
        "kept": jp.monte_carlo(jax.random.key(0), plain_trial, 50, keep=True),
    }


def model_objects():
    """The losses, penalties, paths and estimators that b93b8f9 added, each with what it gave."""
    from jaxprox.sklearn import SparseRegressorCV

    losses = [
        jp.Huber(A, Y, 0.5, intercept=True, ridge=0.1),
        jp.Poisson(A, abs(Y), offset=0.5),
        jp.Multinomial(A, [0, 1, 2, 1], ridge=0.1),
    ]
    penalties = [jp.Ball(1.0), jp.Shifted(jp.L1(0.5), A[0])]
    estimator = SparseRegressorCV(cv=2, n_strengths=3).fit(A, Y)
    return {
        "models": [(loss, jp.minimize(loss, jp.L1(0.1))) for loss in losses],
        "centred proxes": [(penalty, penalty.prox(A[3])) for penalty in penalties],
        "path": jp.path(jp.LeastSquares(A, Y), jp.L1, n_values=3),
        "cross-validated": (type(estimator), vars(estimator)),
    }


def interrupted(trial, path):
    """Keeps the file as it was after the third save of a run. Returns the run's result."""
    from jaxprox.montecarlo import checkpoint, progress

    save, calls, whole = checkpoint.save, [], path.with_suffix(".whole")

    def copying(*arguments):
        save(*arguments)
        calls.append(None)
        if len(calls) == 3:
            shutil.copy(whole, path)

    with (
        mock.patch.object(checkpoint, "save", copying),
        mock.patch.multiple(progress, _SECONDS_BETWEEN_SAVES=0, _WORK_PER_SAVE=0),
    ):
        result = jp.monte_carlo(jax.random.key(1), trial, N_TRIALS, chunk_size=32, checkpoint=whole)
    whole.unlink()
    return result


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir()
    interrupted(recover_trial, folder / "recover.npz")
    results = {name: interrupted(trial, folder / f"{name}.npz") for name, trial in TRIALS.items()}
    stored = objects() | fitted_objects() | model_objects() | {"finished": results}
    (folder / "objects.pickle").write_bytes(pickle.dumps(stored))
    shutil.copy(Path(jp.__file__).parents[1] / "tests" / "public_api.txt", folder)
