"""Figure 9: a 2 x 2 problem on which ROWL fails and eROWL does not (section 5.2.1)."""

import numpy as np

import jaxprox as jp
from experiments import plots
from experiments.report import Report


def run(report: Report) -> None:
    Q, truth = np.array([[1, -0.9], [0.9, 1]]), np.array([0.0, 1.0])
    A = report.setting("A", Q @ np.diag([1, 0.1]) @ Q.T / 2)
    w, delta = report.setting("weights", np.array([0, 0.03])), report.setting("delta", 50.0)
    step, loss = report.setting("step", 2.0), jp.LeastSquares(A, A @ truth)
    operators = {
        "ROWL": lambda x: jp.rowl(x, w),
        "eROWL": lambda x: jp.erowl(x, (1 + delta) * w, delta),
    }
    figure, axes = plots.panels(1, 2, 4.2, 3.8)
    rows = []
    for ax, (name, shrink) in zip(axes, operators.items(), strict=True):
        solution = jp.forward_backward(
            loss, shrink, [0, 0], step, max_steps=2000, tol=0, record=True
        )
        x, half = np.asarray(solution.iterates), np.asarray(solution.half_steps)
        report.numbers[name] = x[-1]
        rows.append([name, "[{:.3f}, {:.3f}]".format(*x[-1])])
        ax.plot(*np.stack([x[:-1], half], 1).reshape(-1, 2).T, color="0.75", lw=0.6, zorder=1)
        ax.plot(*x.T, ".", color="C0", ms=4, label="iterates", zorder=2)
        moves = {"angles": "xy", "scale_units": "xy", "scale": 1, "width": 0.004, "zorder": 3}
        ax.quiver(*half[:60].T, *(x[1:] - half)[:60].T, color="C3", label="shrinkage", **moves)
        ax.plot(*truth, "*", color="k", ms=13, label="truth")
        ax.plot(*x[-1], "o", mfc="none", color="C1", ms=15, mew=2, label="limit")
        ax.set(title=name, xlabel="$x_1$", ylabel="$x_2$", xlim=(-0.1, 1.1), ylim=(-0.1, 1.1))
    axes[0].legend(loc="upper center", ncols=2, fontsize=8)
    report.save(figure)
    report.table("Limits from zero; the truth is [0, 1]", ["operator", "limit"], rows)
