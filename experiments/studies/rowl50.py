"""The paper's comparison of ROWL and eROWL, at 100 x 50 with ten nonzeros."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxprox as jp
from experiments import plots
from experiments.report import Report

TOLD = 10, 5, 15
SMALL_DELTA = 1.0


def trial(steps: int, weights: np.ndarray, key: jax.Array) -> tuple[jax.Array, jax.Array]:
    A, y, x = jp.sparse_problem(key, 100, 50, 10, 20)
    loss = jp.LeastSquares(A, y)
    rho, kappa = loss.strong_convexity, loss.smoothness
    delta = jp.rules.delta(rho, kappa)
    solve = functools.partial(jp.forward_backward, loss, x0=0 * x, max_steps=steps, tol=0)

    def mismatches(k: jax.Array, w: jax.Array) -> jax.Array:
        # TrimmedL1 is ROWL with k zeros and then one weight.
        def erowl(delta: jax.Array, step: jax.Array) -> jax.Array:
            return solve(jp.relax(jp.TrimmedL1(k, (1 + delta) * w), delta).prox, step=step).x

        step = jp.rules.step(rho, kappa, delta)
        relaxed = jax.vmap(erowl)(jnp.array([delta, SMALL_DELTA]), jnp.array([step, 1 / kappa]))
        plain = jax.vmap(lambda s: solve(jp.TrimmedL1(k, w).prox, step=s).x)(
            jnp.array([step, 1 / kappa])
        )
        return jp.system_mismatch(jnp.concatenate([plain, relaxed]), x)

    sweep = jax.vmap(jax.vmap(mismatches, (None, 0)), (0, None))
    return sweep(jnp.array(TOLD), jnp.array(weights)), jp.system_mismatch(
        jnp.linalg.lstsq(A, y)[0], x
    )


def run(report: Report) -> None:
    weights = report.setting("weights", np.geomspace(1e-3, 3, 10, dtype=np.float32))
    n, steps = report.setting("trials", 8, 500), report.setting("steps", 200)
    mismatch, least_squares = map(
        plots.decibels, report.trials(functools.partial(trial, steps, weights), n, 1).mean
    )
    report.numbers |= {"dB by k, weight and operator": mismatch, "least squares": least_squares}
    names = (
        "ROWL, the rule's step",
        "ROWL, step 1/kappa",
        "eROWL, the rules",
        "eROWL, delta 1, step 1/kappa",
    )
    figure, axes = plots.panels(1, 3, 3.3, 3.4)
    rows = []
    for ax, k, curves in zip(axes, TOLD, mismatch, strict=True):
        for name, curve, style in zip(names, curves.T, ["C9-", "C9--", "C1-", "C1--"], strict=True):
            ax.semilogx(weights, curve, style, label=name)
        ax.axhline(least_squares, color="0.4", label="least squares")
        ax.set(title=f"{k} zero weights", xlabel="the other weights", ylim=(-32, -2))
        rows.append([k, *(f"{c.min():.1f} / {c[-1]:.1f}" for c in curves.T)])
    axes[0].set(ylabel="mismatch (dB)")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    report.save(figure)
    title = f"Mismatch in dB at the best / the largest weight (least squares: {least_squares:.1f})"
    report.table(title, ["zero weights", *names], rows)
