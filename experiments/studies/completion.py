"""Matrix completion: relaxed rank against hard rank and the nuclear norm.

Each method follows a path of equal length, and is shown at its best stage. Hard rank gets two
paths: the true rank throughout, and a rank that grows to it.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxprox as jp
from experiments import plots
from experiments.report import Report

RANK, STAGES = 3, 12
METHODS = "nuclear norm", "hard rank", "growing hard rank", "relaxed rank"


def trial(n: int, steps: int, shares: np.ndarray, key: jax.Array) -> jax.Array:
    """The mismatch in dB by share of entries seen, method and stage."""
    factor_key, mask_key, noise_key = jax.random.split(key, 3)
    left, right = jax.random.normal(factor_key, (2, n, RANK))
    truth, draws = left @ right.T, jax.random.uniform(mask_key, (n, n))
    noisy = jp.add_noise(noise_key, truth, 40)

    def at_share(share: jax.Array) -> jax.Array:
        mask = jnp.float32(draws < share)
        loss = jp.LeastSquares(lambda x: mask * x, mask * noisy, like=truth, smoothness=1.0)
        # From the default start, the hard methods would begin with a relaxed stage.
        follow = functools.partial(jp.path, loss, x0=0 * truth, max_steps=steps)
        ranks = np.array([np.full(STAGES, RANK), np.minimum(1 + np.arange(STAGES) // 2, RANK)])
        paths = [
            follow(lambda s: jp.Spectral(jp.L1(s)), np.geomspace(5, 0.01, STAGES)).x,
            *jax.lax.map(lambda r: follow(lambda k: jp.Spectral(jp.TopK(k)), r).x, ranks),
            follow(
                lambda d: jp.relax(jp.Spectral(jp.TopK(RANK)), d), np.geomspace(300, 0.3, STAGES)
            ).x,
        ]
        estimates = jnp.stack(paths).reshape(len(METHODS), STAGES, -1)
        return 10 * jnp.log10(jp.system_mismatch(estimates, truth.ravel()))

    return jax.lax.map(at_share, shares)


def run(report: Report) -> None:
    n, steps = report.setting("side", 20, 40), report.setting("steps per stage", 15, 100)
    shares = report.setting(
        "shares seen", np.array([0.45, 0.7]), np.array([0.2, 0.25, 0.3, 0.35, 0.4, 0.5])
    )
    result = report.trials(
        functools.partial(trial, n, steps, shares), report.setting("trials", 4, 30), 1
    )
    stage = result.mean.argmin(-1)[..., None]
    mean, stderr = (
        np.take_along_axis(a, stage, -1)[..., 0].T for a in (result.mean, result.stderr)
    )
    report.numbers |= {"mean dB": mean, "standard error": stderr}
    figure, (ax,) = plots.panels(1, 1, 5.2, 3.4)
    for name, *curve, colour in zip(METHODS, mean, stderr, ["C2", "C0", "C9", "C3"], strict=True):
        ax.errorbar(shares, *curve, marker=".", color=colour, label=name)
    ax.set(
        title=f"{n} x {n}, rank {RANK}, SNR 40 dB",
        xlabel="share of entries seen",
        ylabel="mismatch (dB)",
    )
    ax.legend()
    report.save(figure)
    rows = [[name, *(f"{v:.1f}" for v in row)] for name, row in zip(METHODS, mean, strict=True)]
    report.table("Mean of the mismatch in dB", ["method", *(f"{s:.0%} seen" for s in shares)], rows)
