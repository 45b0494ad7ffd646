"""Many problems with one matrix: patches of a photograph, and mixtures of spectra."""

import importlib.util
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy.optimize import nnls
from sklearn.decomposition import sparse_encode

import jaxprox as jp
from experiments import images
from experiments.benchmarks import timing
from experiments.benchmarks.problems import patches
from experiments.report import Report

ATOMS, K = images.cosine_atoms(), 6
Calls = dict[str, Callable[[], Any]]


def mixtures(count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """30 overlapping peaks on 120 channels, and noisy mixtures of about six of them."""
    rng = np.random.default_rng(seed)
    spectra = np.exp(-((np.arange(120)[:, None] - np.linspace(0, 119, 30)) ** 2) / 32)
    amounts = rng.random((count, 30)) * (rng.random((count, 30)) < 0.2)
    return np.float32(spectra), np.float32(
        amounts @ spectra.T + 0.01 * rng.normal(size=(count, 120))
    )  # type: ignore[return-value]


def with_spams(method: str, Y: np.ndarray, **options: Any) -> Calls:
    """SPAMS has no wheel for some platforms."""
    if importlib.util.find_spec("spams") is None:
        return {}
    import spams

    signals, atoms = np.asfortranarray(Y.T), np.asfortranarray(ATOMS)
    return {"SPAMS": lambda: getattr(spams, method)(signals, D=atoms, **options).toarray().T}


def with_sklearn(Y: np.ndarray, **options: Any) -> np.ndarray:
    with warnings.catch_warnings(action="ignore"):  # It warns of each path that ends early.
        return sparse_encode(Y, ATOMS.T, **options)


def penalised(A: np.ndarray, Y: np.ndarray, penalty: jp.Penalty) -> Calls:
    def solve(y: Any) -> jax.Array:
        return jp.minimize(jp.LeastSquares(A, y), penalty).x

    mapped, loop = jax.jit(jax.vmap(solve)), jax.jit(lambda Y: jax.lax.map(solve, Y))
    return {"vmap": lambda: mapped(Y), "matrix y": lambda: solve(Y.T).T, "lax.map": lambda: loop(Y)}


def lasso(Y: np.ndarray, strength: float) -> Calls:
    calls = penalised(ATOMS, Y, jp.L1(strength)) | {"peer": lambda: with_sklearn(Y, alpha=strength)}
    return calls | with_spams("lasso", Y, lambda1=strength, mode=2)


def subsets(Y: np.ndarray, **options: Any) -> Calls:
    mapped = jax.jit(jax.vmap(lambda y: jp.recover(ATOMS, y, K, **options).x))
    calls = {
        "vmap": lambda: mapped(Y),
        "peer": lambda: with_sklearn(Y, algorithm="omp", n_nonzero_coefs=K),
    }
    return calls | with_spams("omp", Y, L=K, eps=0.0)


def run(report: Report) -> None:
    count, repeats = report.setting("problems", 500, 5000), report.setting("repeats", 2, 5)
    Y, (spectra, mixed), rows = patches(count, report.seed), mixtures(count, report.seed), []
    unmixing = penalised(spectra, mixed, jp.NonNegative(jp.L1(0.0)))
    unmixing["peer"] = lambda: np.array([nnls(spectra, y)[0] for y in mixed])
    jobs = {
        "lasso, strength 0.1": (lasso(Y, 0.1), ATOMS, Y, 0.1),
        "lasso, strength 0.03": (lasso(Y, 0.03), ATOMS, Y, 0.03),
        "unmixing": (unmixing, spectra, mixed, 0.0),
        "matching pursuit": (subsets(Y, n_starts=0), ATOMS, Y, None),
        "recover": (subsets(Y), ATOMS, Y, None),
    }
    for job, (calls, A, signals, strength) in jobs.items():
        timings = timing.race(calls, repeats)
        costs = {
            name: objective(A, signals, t.answer, strength or 0) for name, t in timings.items()
        }
        for name, t in timings.items():
            excess = costs[name] / costs["vmap"] - 1
            if excess < -1e-5 and strength is not None:
                raise RuntimeError(f"{name} is lower than jaxprox by {-excess:.1e} on the {job}.")
            speed = timings["peer"].seconds / t.seconds
            rows.append(
                [
                    job,
                    name,
                    f"{1e3 * t.seconds / count:.4f}",
                    f"{speed:.2f}",
                    f"{excess:.1e}",
                    *t.cells(),
                ]
            )
    header = "job", "call", "ms each", "peer / this", "objective over vmap's", *timing.COSTS
    report.table("The peer is scikit-learn, or SciPy's nnls", header, rows)
    report.table(
        "The lasso at 0.1",
        ["problems", "ms each", "working memory (MB)"],
        map(growth, [2 * count, 20 * count]),
    )


def objective(A: np.ndarray, Y: np.ndarray, X: Any, strength: float) -> float:
    X = np.asarray(X, float)
    return ((X @ A.T - Y) ** 2).sum() / 2 + strength * abs(X).sum()


def growth(count: int) -> list[Any]:
    """The memory is XLA's own count, less the data and the result."""
    Y = jax.numpy.asarray(patches(count, 0))
    solve = jax.vmap(lambda y: jp.minimize(jp.LeastSquares(ATOMS, y), jp.L1(0.1)).x)
    program: Any = jax.jit(solve).lower(Y).compile()
    seconds = timing.race({"": lambda: program(Y)}, 1)[""].seconds
    return [
        count,
        f"{1e3 * seconds / count:.4f}",
        f"{program.memory_analysis().temp_size_in_bytes / 1e6:.0f}",
    ]
