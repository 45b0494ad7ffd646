"""The paper's five operators on real input: scikit-learn's copy of the diabetes data."""

import functools

import jax
import numpy as np
from sklearn.datasets import load_diabetes

import jaxprox as jp
from experiments import plots
from experiments.report import Report


def run(report: Report) -> None:
    data, k = load_diabetes(), report.setting("features wanted", 4)
    order = np.random.default_rng(report.seed).permutation(len(data.target))
    train, test = np.split(order, [report.setting("training rows", 300)])
    A, y = ((a - a[train].mean(0)) / a[train].std(0) for a in (data.data, data.target))
    loss, beyond_k = jp.LeastSquares(A[train], y[train]), np.float32(np.arange(10) >= k)
    thresholds = report.setting("thresholds", np.geomspace(1e-5, 0.3, 64))

    @jax.jit
    @jax.vmap
    def fits(t: jax.Array) -> list[jp.Solution]:
        rho, kappa = loss.strong_convexity, loss.smoothness
        delta = jp.rules.delta(rho, kappa)
        step, upper = jp.rules.step(rho, kappa, delta), jp.rules.firm_upper(t, rho, kappa)
        solve = functools.partial(jp.forward_backward, loss, x0=np.zeros(10), max_steps=50_000)
        return [
            solve(lambda x: jp.soft(x, t), step=1 / kappa),
            solve(lambda x: jp.hard(x, t), step=1 / kappa),
            solve(lambda x: jp.firm(x, t, upper), step=jp.rules.firm_step(rho, kappa, slack=0.01)),
            solve(lambda x: jp.rowl(x, t * beyond_k), step=step),
            solve(lambda x: jp.erowl(x, (1 + delta) * t * beyond_k, delta), step=step),
        ]

    figure, axes = plots.panels(1, 5, 2.3, 3.0)
    names, rows = ("soft", "hard", "firm", "ROWL", "eROWL"), []
    for name, ax, solution in zip(names, axes, jax.device_get(fits(thresholds)), strict=True):
        report.numbers[name] = solution.x
        counts = np.count_nonzero(solution.x, axis=1)
        i = np.argmax(counts <= max(k, counts.min()))
        x = solution.x[i]
        scores = (1 - np.mean((A[r] @ x - y[r]) ** 2) / y[r].var() for r in (train, test))
        features = ", ".join(np.array(data.feature_names)[x != 0])
        converged = f"{solution.converged.sum()} of {len(thresholds)}"
        rows.append(
            [name, f"{thresholds[i]:.2g}", features, *(f"{s:.3f}" for s in scores), converged]
        )
        ax.semilogx(thresholds, solution.x, lw=1.2)
        ax.axvline(thresholds[i], color="k", ls=":")
        ax.set(title=name, xlabel="threshold", ylim=(-0.7, 0.7))
    axes[0].set(ylabel="coefficient")
    figure.legend(data.feature_names, loc="outside right center", fontsize=8)
    report.save(figure)
    header = "operator", "threshold", "features", "R2, training", "R2, held out", "converged"
    report.table(f"The least threshold that leaves {k} features, or else the fewest", header, rows)
