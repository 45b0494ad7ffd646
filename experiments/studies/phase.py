"""Where `recover` succeeds, against six other methods.

Every method is told the same k. A rival that has a step or a strength proposes a support for each,
and the one whose least-squares fit has the least residual is taken, as `recover` does.
"""

import functools
import warnings
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.linear_model import orthogonal_mp

import jaxprox as jp
from experiments import plots
from experiments.report import Report
from experiments.studies import rivals

N, SNR = 100, 30
METHODS = "recover", "hard top-k", "lasso", "MCP", "OMP", "abess", "EP"


def draw(key: jax.Array, m: int, k: int) -> jp.Problem:
    """The nonzeros come last, so that breaking ties by index cannot find them."""
    A, y, x = jp.sparse_problem(key, m, N, k, SNR)
    return jp.Problem(A[:, ::-1], y, x[::-1])


@jax.jit
def proposals(A: jax.Array, y: jax.Array, k: int) -> list[jax.Array]:
    """Estimates from hard top-k, the lasso and MCP, a row for each setting."""
    sizes = jnp.linalg.norm(A, axis=0, keepdims=True)
    loss = jp.LeastSquares(A / sizes, y)
    strengths = jnp.abs(y @ loss.A).max() * np.geomspace(0.9, 0.002, 24, dtype=np.float32)

    def top_k(step: jax.Array) -> jax.Array:
        return jp.forward_backward(loss, jp.TopK(k).prox, 0 * A[0], step, max_steps=200, tol=0).x

    def mcp(gamma: jax.Array) -> jax.Array:
        return jp.path(loss, lambda s: jp.MCP(s, gamma), strengths, max_steps=200).x

    steps = jnp.geomspace(1, 8, 8) / loss.smoothness
    # At the largest gamma, MCP is the lasso to rounding.
    paths = jax.vmap(mcp)(jnp.array([1e8, 1.5, 3, 10]))
    return [jax.vmap(top_k)(steps), paths[0], paths[1:].reshape(-1, N)]


def best_fit(A: np.ndarray, y: np.ndarray, candidates: np.ndarray, k: int) -> np.ndarray:
    largest = np.argsort(-np.abs(np.nan_to_num(candidates)), kind="stable")[:, :k]
    supports = np.unique(np.sort(largest), axis=0)
    columns = A[:, supports].swapaxes(0, 1)
    fits = np.linalg.pinv(columns) @ y
    best = np.linalg.norm(np.einsum("smk,sk->sm", columns, fits) - y, axis=1).argmin()
    x = np.zeros(N)
    x[supports[best]] = fits[best]
    return x


def mismatches(key: jax.Array, n: int, m: int, k: int, told: int) -> np.ndarray:
    """By trial and method."""
    out = []
    for i in range(n):
        problem = jax.jit(draw, static_argnums=1)(jax.random.fold_in(key, i), m, k)
        ours, paths = (
            jp.recover(problem.A, problem.y, told).x,
            proposals(problem.A, problem.y, told),
        )
        A, y, x = (np.asarray(a, float) for a in problem)
        with warnings.catch_warnings(action="ignore"):  # OMP warns when it can stop early.
            greedy = orthogonal_mp(A / np.linalg.norm(A, axis=0), y, n_nonzero_coefs=told)
        others = (
            greedy,
            rivals.with_abess(A, y, told).coef_,
            rivals.expectation_propagation(A, y, told),
        )
        fits = (best_fit(A, y, np.atleast_2d(c), told) for c in (*paths, *others))
        out.append(((np.array([ours, *fits]) - x) ** 2).sum(1) / (x @ x))
    return np.array(out)


def ablation(A: jax.Array, y: jax.Array, x: jax.Array, k: int) -> jax.Array:
    options = [(1, 200, False), (16, 200, False), (1, 1, True), (16, 1, True), (16, 200, True)]
    fits = [jp.recover(A, y, k, n_starts=s, n_steps=t, polish=p).x for s, t, p in options]
    return jp.system_mismatch(jnp.stack(fits), x) < 1e-2


def with_gaussian_entries(m: int, key: jax.Array) -> jax.Array:
    return ablation(*draw(key, m, 10), 10)


def with_equal_entries(key: jax.Array) -> jax.Array:
    return ablation(*jp.gaussian_problem(key, jnp.arange(512) >= 512 - 33, 128, SNR), 33)


def diagram(report: Report, methods: Sequence[str], cell: Callable[[int, int], np.ndarray]) -> None:
    """`cell(rows, nonzeros)` gives the mismatches by trial and method."""
    rows = report.setting("rows", [30], [20, 30, 40, 50, 60])
    sparsities = report.setting("nonzeros", [10], [5, 10, 15, 20, 25])
    success = np.zeros((len(sparsities), len(rows), len(methods)))
    for (i, j), _ in np.ndenumerate(success[..., 0]):
        if (k := sparsities[i]) < rows[j]:
            success[i, j] = (cell(rows[j], k) < 1e-2).mean(0)
    report.numbers["success by nonzeros, rows and method"] = success

    figure, axes = plots.panels(2, -(-len(methods) // 2), 2.5, 2.7)
    for ax in axes[len(methods) :]:
        ax.remove()
    for ax, name, rates in zip(
        axes[: len(methods)], methods, np.moveaxis(100 * success, -1, 0), strict=True
    ):
        ax.imshow(rates, origin="lower", vmin=0, vmax=100, cmap="Blues")
        for (i, j), rate in np.ndenumerate(rates):
            ax.text(j, i, f"{rate:.0f}", ha="center", va="center", color="w" if rate > 55 else "k")
        ax.set_xticks(range(len(rows)), rows)
        ax.set_yticks(range(len(sparsities)), sparsities)
        ax.set(title=name, xlabel="rows", ylabel="nonzeros")
        ax.grid(False)
    report.save(figure)
    shares = [f"{100 * share:.0f}" for share in success.mean((0, 1))]
    report.table(
        "Trials with a mismatch under 1e-2, in %", ["", *methods], [["whole grid", *shares]]
    )


def run(report: Report) -> None:
    n = report.setting("trials", 12, 100)
    diagram(report, METHODS, lambda m, k: mismatches(report.key, n, m, k, k))
    if report.size == "quick":
        return

    medians = [np.median(mismatches(report.key, 2 * n, 40, 10, told), 0) for told in (5, 10, 15)]
    cells = [
        [k, *(f"{d:.1f}" for d in plots.decibels(m))]
        for k, m in zip((5, 10, 15), medians, strict=True)
    ]
    report.table("Median mismatch in dB at 40 x 100, 10 nonzeros", ["k as told", *METHODS], cells)

    n = report.setting("trials of the ablation", 1000)
    earned = {
        f"{m} x {N}, 10 Gaussian": report.trials(functools.partial(with_gaussian_entries, m), n, 1)
        for m in (40, 30, 25)
    }
    earned["128 x 512, 33 equal"] = report.trials(with_equal_entries, n // 5, 1)
    header = (
        "size and nonzeros",
        "relaxation, 1 start",
        "relaxation, 16 starts",
        "search, 1 start",
        "search, 16 starts",
        "both (default)",
    )
    cells = [[name, *(f"{100 * r:.1f}" for r in rates.mean)] for name, rates in earned.items()]
    report.table("What each part of recover earns: success in %", header, cells)
