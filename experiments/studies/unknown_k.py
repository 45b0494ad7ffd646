"""Recovery when no method is told the number of nonzeros or the level of the noise."""

import functools

import numpy as np

import jaxprox as jp
from experiments import plots
from experiments.benchmarks.problems import correlated
from experiments.report import Report
from experiments.studies import phase, rivals

METHODS = "recover", "EP", "MCP", "lasso", "OMP", "abess"
SETTINGS = (30, 10, 30, 0), (40, 10, 30, 0.9), (40, 10, 15, 0), (60, 10, 5, 0), (60, 8, 10, 0.9)
"""Rows, nonzeros, SNR in dB, and the correlation of adjacent columns."""


def estimates(A: np.ndarray, y: np.ndarray) -> list[np.ndarray]:
    ours, mcp = jp.recover(A, y).x, rivals.mcp_cv(A, y, 3.0)[0]
    A, y = A.astype(float), y.astype(float)
    others = rivals.lasso_cv(A, y), rivals.pursuit_cv(A, y), rivals.with_abess(A, y).coef_
    return [np.asarray(ours), rivals.expectation_propagation(A, y), np.asarray(mcp), *others]


@functools.cache  # The diagram and the table share a setting.
def mismatches(seed: int, n: int, m: int, k: int, snr: float, correlation: float) -> np.ndarray:
    """By trial: each method, then `recover` told k, then least squares on the true support."""
    out = []
    for i in range(n):
        A, y, x = correlated([seed, i], m, phase.N, k, snr, correlation)
        oracle = np.zeros_like(x)
        oracle[x != 0] = np.linalg.lstsq(A[:, x != 0], y)[0]
        fits = np.array([*estimates(A, y), jp.recover(A, y, k).x, oracle])
        out.append(((fits - x) ** 2).sum(1) / (x @ x))
    return np.array(out)


def run(report: Report) -> None:
    n, rows = report.setting("trials", 8, 200), []
    for setting in report.setting("settings", SETTINGS[:1], SETTINGS):
        medians = plots.decibels(np.median(mismatches(report.seed, n, *setting), 0))
        rng, shape = np.random.default_rng(report.seed), (n, setting[0], phase.N + 1)
        empty = [not jp.recover(a[:, 1:], a[:, 0]).x.any() for a in rng.normal(size=shape)]
        cells = *(f"{d:.1f}" for d in medians), f"{100 * np.mean(empty):.0f}"
        rows.append([", ".join(map(str, setting)), *cells])
    header = "rows, nonzeros, SNR, correlation", *METHODS, "recover, told k", "true support"
    report.table("Median mismatch in dB", [*header, "empty on pure noise (%)"], rows)

    n = report.setting("trials in a cell", 8, 50)
    phase.diagram(
        report, METHODS, lambda m, k: mismatches(report.seed, n, m, k, phase.SNR, 0)[:, :-2]
    )
