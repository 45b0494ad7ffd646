"""Isotropic total variation against pyproximal: denoising, deblurring and Fourier sampling.

pyproximal gets the best of its solvers and of a grid of their steps, an exact prox of the loss, and
just as many iterations as the accuracy takes. `minimize` gets the problem, and stops by itself.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import pylops
import pyproximal
import scipy.fft
from pyproximal.optimization import primal, primaldual

import jaxprox as jp
from experiments import images
from experiments.benchmarks import timing
from experiments.report import Report

Solver = Callable[[int, Any], np.ndarray]
"""Takes a number of iterations, and a callback or None."""

_MOST_ITERATIONS = 6000


class Case(NamedTuple):
    gains: np.ndarray | None
    """Of each frequency. None is the identity."""
    y: np.ndarray
    strength: float


def cases(side: int, seed: int) -> dict[str, Case]:
    noise = np.random.default_rng(seed).normal(size=(side, side)).astype(np.float32)
    photograph, blur = images.photograph(side), images.gaussian_blur(side, 2.0)
    lines = images.radial_lines(side, side // 6)
    sampled = images.filtered(lines, images.phantom(side) + 0.01 * noise)
    return {
        "denoising": Case(None, photograph + 0.1 * noise, 0.1),
        "deblurring": Case(
            blur, np.asarray(images.filtered(blur, photograph)) + 0.01 * noise, 0.002
        ),
        "Fourier sampling": Case(lines, np.asarray(sampled), 0.005),
    }


def ours(case: Case, tol: float) -> jp.Solution:
    A = (lambda x: x) if case.gains is None else functools.partial(images.filtered, case.gains)
    loss, penalty = jp.LeastSquares(A, case.y, like=case.y), jp.Grouped(jp.L1(case.strength))
    return jp.minimize(loss, penalty, transform=jp.differences, tol=tol, max_steps=30_000)


class _Filtered(pyproximal.ProxOperator):
    """The loss, whose prox takes one pair of real Fourier transforms."""

    def __init__(self, case: Case) -> None:
        super().__init__(None, False)
        assert case.gains is not None
        self.shape, gains = case.y.shape, case.gains[:, : len(case.y) // 2 + 1]
        self.squares, self.data = gains**2, gains * scipy.fft.rfft2(case.y)

    def __call__(self, x: np.ndarray) -> float:
        return 0.0

    def prox(self, x: np.ndarray, tau: float) -> np.ndarray:
        spectrum = scipy.fft.rfft2(x.reshape(self.shape)) + np.float32(tau) * self.data
        return scipy.fft.irfft2(spectrum / (1 + np.float32(tau) * self.squares), self.shape).ravel()


def peers(case: Case) -> Iterator[tuple[str, Solver]]:
    """The likeliest come first, since each is cut off once it has lost."""
    y, gradient = case.y.ravel(), pylops.Gradient(case.y.shape, kind="forward", dtype="float32")
    loss = pyproximal.L2(b=y) if case.gains is None else _Filtered(case)
    norm = pyproximal.L21(2, case.strength)

    def primal_dual(first: float, decay: float, n: int, callback: Any) -> np.ndarray:
        tau = np.float32(first / (1 + decay * first * np.arange(n)))
        options = {"niter": n, "callback": callback}
        return primaldual.PrimalDual(loss, norm, gradient, y.copy(), tau, 0.124 / tau, **options)

    def adaptive(n: int, callback: Any) -> np.ndarray:
        options = {"niter": n, "callback": callback, "tol": 0.0}
        return primaldual.AdaptivePrimalDual(loss, norm, gradient, y.copy(), 0.35, 0.35, **options)[
            0
        ]

    def admm(tau: float, n: int, callback: Any) -> np.ndarray:
        def filtered(x: np.ndarray) -> np.ndarray:
            if case.gains is None:
                return x
            spectrum = (
                scipy.fft.rfft2(x.reshape(case.y.shape)) * case.gains[:, : len(case.y) // 2 + 1]
            )
            return scipy.fft.irfft2(spectrum, case.y.shape).ravel()

        A = pylops.FunctionOperator(filtered, filtered, y.size, dtype="float32")
        options = {"niter": n, "callback": callback, "iter_lim": 3}
        return primal.ADMML2(norm, A, y, gradient, y.copy(), tau, **options)[0]

    # Falling steps are the acceleration of Chambolle and Pock, for a strongly convex loss.
    for decay in (0.25, 0.5, 0.12, 1.0) if case.gains is None else ():
        yield f"PrimalDual, step falling at {decay}", functools.partial(primal_dual, 1.0, decay)
    for tau in (0.03, 0.01) if case.gains is None else (3.0, 10.0, 1.0, 30.0, 0.3, 100.0):
        yield f"PrimalDual, step {tau}", functools.partial(primal_dual, tau, 0.0)
    yield "AdaptivePrimalDual", adaptive
    for tau in 0.1, 1.0, 10.0:
        yield f"ADMML2, step {tau}", functools.partial(admm, tau)


def error(x: Any, reference: np.ndarray) -> float:
    return float(np.linalg.norm(np.ravel(x) - reference.ravel()) / np.linalg.norm(reference))


def best_peer(case: Case, reference: np.ndarray, accuracy: float) -> tuple[str, Solver, int]:
    """The fastest to reach the accuracy, and its number of iterations."""
    best, seconds = None, np.inf
    for name, solver in peers(case):
        each = timing.race({name: functools.partial(solver, 10, None)}, 2)[name].seconds / 10
        count = 0

        def watch(x: np.ndarray) -> None:
            nonlocal count
            count += 1
            if error(x, reference) <= accuracy:
                raise StopIteration

        allowed = int(min(seconds / each, _MOST_ITERATIONS))
        with contextlib.suppress(StopIteration):
            solver(allowed + 1, watch)
        if count <= allowed:
            best, seconds = (name, solver, count), count * each
    if best is None:
        raise RuntimeError(f"pyproximal never came within {accuracy} of our answer.")
    return best


def run(report: Report) -> None:
    side, accuracy = report.setting("side", 64, 256), report.setting("accuracy", 1e-3, 1e-4)
    rows = []
    for name, case in cases(side, report.seed).items():
        with jax.enable_x64(True):
            reference = np.asarray(ours(case._replace(y=case.y.astype(float)), accuracy / 30).x)
        jax.clear_caches()
        peer, solver, count = best_peer(case, reference, accuracy)
        contenders: dict[str, Callable[[], Any]] = {
            "ours": functools.partial(ours, case, accuracy),
            "peer": functools.partial(solver, count, None),
        }
        mine, theirs = timing.race(contenders, 3).values()
        if not error(mine.answer.x, reference) <= 1.5 * accuracy:
            raise RuntimeError(f"minimize stopped {error(mine.answer.x, reference):.1e} away.")
        cells = [
            f"{mine.seconds:.2f}",
            int(mine.answer.steps),
            f"{error(mine.answer.x, reference):.0e}",
        ]
        ratio = f"{theirs.seconds / mine.seconds:.1f}"
        rows.append([name, *cells, *mine.cells(), peer, count, f"{theirs.seconds:.2f}", ratio])
    header = ["problem", "minimize (s)", "steps", "error", *timing.COSTS]
    header += ["pyproximal's best", "iterations", "pyproximal (s)", "ratio"]
    report.table(f"{side} x {side} in float32, to a relative error of {accuracy:g}", header, rows)

    rows = []
    for length in report.setting("sides for memory", (64, 128), (128, 256, 512)):
        case = cases(length, report.seed)["deblurring"]
        solve = jax.jit(lambda y, case=case: ours(case._replace(y=y), accuracy).x)
        memory: Any = solve.lower(case.y).compile().memory_analysis()
        rows.append([length, f"{memory.temp_size_in_bytes / length**2:.0f}"])
    report.table("Working memory for deblurring", ["side", "bytes for each pixel"], rows)
