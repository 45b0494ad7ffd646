"""Relaxes a penalty from its value and prox alone. We know no closed form for this one."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxprox as jp
from experiments import plots
from experiments.report import Report


class Potts(jp.Penalty):
    """`strength` for each pair of neighbours that differ. The prox tries every segmentation."""

    strength: float

    def value(self, x: Any) -> jax.Array:
        return self.strength * (x[..., 1:] != x[..., :-1]).sum(-1, dtype=x.dtype)

    def prox(self, x: Any, step: Any = 1.0) -> jax.Array:
        cuts = np.array(list(itertools.product([0, 1], repeat=x.shape[-1] - 1)))
        labels = np.cumsum(np.pad(cuts, [(0, 0), (1, 0)]), 1)
        same = jnp.asarray(labels[:, :, None] == labels[:, None, :], x.dtype)
        fits = jnp.einsum("sij,...j->...si", same / same.sum(-1, keepdims=True), x)
        # Each segment copies its first entry, so that its entries are equal to the last bit.
        fits = fits[
            ..., np.arange(len(cuts))[:, None], (labels[:, :, None] == labels[:, None]).argmax(-1)
        ]
        costs = step * self.value(fits) + ((fits - x[..., None, :]) ** 2).sum(-1) / 2
        return jnp.take_along_axis(fits, costs.argmin(-1)[..., None, None], -2)[..., 0, :]


def run(report: Report) -> None:
    penalty, t = Potts(report.setting("strength", 0.5)), np.linspace(0, 1.6, 321)
    x = t[:, None] * report.setting("direction", np.array([0.0, 0.2, 1.0, 0.8, 1.9, 2.1]))
    deltas, rows = report.setting("deltas", [0.3, 1.0]), []
    figure, axes = plots.panels(1, 3, 3.2, 3.0)
    with jax.enable_x64(True):
        axes[0].plot(t, plots.broken(jax.jit(penalty.prox)(x)))
        solve = jax.jit(lambda relaxed: (relaxed.prox(x), relaxed.prox_error_bound(x)))
        for ax, delta in zip(axes[1:], deltas, strict=True):
            p, bound = jax.device_get(solve(jp.relax(penalty, delta)))
            slope = np.linalg.norm(np.diff(p, axis=0), axis=1).max() / np.linalg.norm(x[1] - x[0])
            rows.append([delta, f"{slope:.2f}", f"{1 + 1 / delta:.2f}", f"{bound.max():.1e}"])
            ax.plot(t, p)
            ax.set(title=f"relaxed, delta = {delta:g}", xlabel="t")
    axes[0].set(title="the Potts prox", xlabel="t", ylabel="the six outputs at t * direction")
    report.save(figure)
    header = "delta", "steepest slope on the line", "1 + 1/delta", "largest error bound"
    report.table("The relaxed Potts prox in six dimensions", header, rows)
