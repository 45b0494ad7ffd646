"""Best subsets of the diabetes data: `recover` against exhaustive search and scikit-learn."""

import itertools
from collections.abc import Iterable

import numpy as np
from sklearn.datasets import load_diabetes
from sklearn.linear_model import lars_path, orthogonal_mp

import jaxprox as jp
from experiments import plots
from experiments.report import Report


def run(report: Report) -> None:
    A, y = load_diabetes(return_X_y=True)
    y = y - y.mean()
    lasso = lars_path(A, y, method="lasso")[2].T

    def least(supports: Iterable[Iterable[int]]) -> float:
        return min(np.linalg.lstsq(A[:, list(s)], y)[1][0] for s in supports)

    def supports(k: int) -> dict[str, list[np.ndarray]]:
        estimates = {
            "recover": [jp.recover(A, y, k).x],
            "relaxation, 1 start": [jp.recover(A, y, k, n_starts=1, polish=False).x],
            "OMP": [orthogonal_mp(A, y, n_nonzero_coefs=k)],
            "lasso path": [x for x in lasso if np.count_nonzero(x) == k],
        }
        if report.size == "paper":
            estimates["relaxation, 16 starts"] = [jp.recover(A, y, k, polish=False).x]
            estimates["search, 1 start"] = [jp.recover(A, y, k, n_starts=1, n_steps=1).x]
        return {name: list(map(np.flatnonzero, xs)) for name, xs in estimates.items()}

    sizes = report.setting("k", [5], list(range(1, 10)))
    excess: dict[str, list[float]] = {}
    for k in sizes:
        best = least(itertools.combinations(range(10), k))
        for name, found in supports(k).items():
            excess.setdefault(name, []).append(100 * (least(found) / best - 1))
    report.numbers["excess"] = excess

    figure, (ax,) = plots.panels(1, 1, 7.5, 3.2)
    for i, (name, values) in enumerate(excess.items()):
        bars = ax.bar(np.array(sizes) + (i - len(excess) / 2 + 0.5) / 7, values, 1 / 7, label=name)
        ax.plot([b.get_center()[0] for b in bars], values, ".", color=bars[0].get_facecolor())
    ax.set(xlabel="k", ylabel="above the best subset (%)", xticks=sizes)
    ax.set_yscale("symlog", linthresh=1)
    ax.legend(fontsize=8)
    report.save(figure)
    rows = [[name, *(f"{v:.2f}" for v in values)] for name, values in excess.items()]
    title = "Squared residual above that of the best subset, in %"
    report.table(title, ["method", *(f"k = {k}" for k in sizes)], rows)
