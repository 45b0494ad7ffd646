"""Prunes every linear layer in the blocks of DistilGPT2, with no training, and measures perplexity.

Each layer is to keep its outputs on some text. The perplexity is on other parts of that text.
"""

import collections
from pathlib import Path

import numpy as np
from tqdm import tqdm

import jaxprox as jp
from experiments import plots
from experiments.language import gpt2, rivals
from experiments.report import Report

PATTERNS = {"50% zeros": 0.5, "70% zeros": 0.7, "2 of 4": None}
LENGTH, DAMPING, UNITS = 512, 0.01, 96


def ours(W: np.ndarray, H: np.ndarray, share: float | None) -> np.ndarray:
    """A square root of H stands for the inputs. A fit's last digits are not worth their time."""
    root = np.linalg.cholesky(H.astype(float)).T.astype(W.dtype)
    loss = jp.LeastSquares(root, root @ W)
    pattern: jp.Penalty = jp.Blocks(jp.TopK(2), 4, axis=0)
    if share is not None:
        pattern = jp.Flat(jp.TopK(W.size - round(share * W.size)))
    return np.asarray(jp.minimize(loss, pattern, max_steps=240).x)


METHODS = {
    "magnitude": rivals.magnitude,
    "Wanda": rivals.wanda,
    "SparseGPT": rivals.sparsegpt,
    "jaxprox": ours,
}


def read(path: Path | None) -> str:
    if path is None:
        from pydoc_data.topics import topics

        return "\n".join(dict.fromkeys(topics.values()))
    try:
        return path.read_text(encoding="utf-8-sig")
    except (OSError, UnicodeDecodeError) as error:
        raise SystemExit(f"--text must name a file of UTF-8 text: {error}") from None


def parted(tokens: list[int], n_seen: int, n_held_out: int) -> tuple[np.ndarray, np.ndarray]:
    """Rows from all over the text. No held-out row repeats part of a seen one."""
    rows = np.reshape(tokens[: len(tokens) // LENGTH * LENGTH], (len(tokens) // LENGTH, LENGTH))
    rows = np.random.default_rng(0).permutation(rows)

    def phrases(row: np.ndarray) -> set[bytes]:
        return {run.tobytes() for run in np.lib.stride_tricks.sliding_window_view(row, 64)}

    known = set().union(*map(phrases, rows[:n_seen]))
    fresh = [row for row in rows[n_seen:] if known.isdisjoint(phrases(row))]
    if len(fresh) < n_held_out:
        raise SystemExit(
            f"--text needs {(n_seen + n_held_out) * LENGTH:,} tokens that do not repeat, and has "
            f"{len(tokens):,} in all; name a longer file."
        )
    return rows[:n_seen], np.stack(fresh[:n_held_out])


def damped(H: np.ndarray) -> np.ndarray:
    """As SparseGPT does it, so that a fit does not rely on inputs that the text happens to lack."""
    return H + DAMPING * H.diagonal().mean() * np.eye(len(H), dtype=H.dtype)


def error(V: np.ndarray, W: np.ndarray, H: np.ndarray) -> float:
    """That of a layer's output, squared, in percent."""
    return float(100 * ((V - W) * (H @ (V - W))).sum() / (W * (H @ W)).sum())


def run(report: Report) -> None:
    text, (weights, tokenizer) = read(report.text_file), gpt2.download()
    counts = report.setting("rows seen", 32), report.setting("rows held out", 8, 32)
    seen, held_out = parted(tokenizer.encode(text).ids, *counts)
    blocks = weights["blocks"]
    moments = list(tqdm(gpt2.second_moments(weights, seen), "reading the text", len(blocks)))
    dense, found = gpt2.perplexity(weights, held_out), collections.defaultdict(list)
    against_admm(report, blocks[2], moments[2])

    layers = [(i, name) for i in range(len(blocks)) for name in gpt2.LAYERS]
    for pattern, share in PATTERNS.items():
        for method, prune in METHODS.items():
            pruned = [dict(block) for block in blocks]
            for i, name in tqdm(layers, f"{pattern}, {method}"):
                H = moments[i][name] if prune is rivals.wanda else damped(moments[i][name])
                V = pruned[i][f"{name}.weight"] = prune(blocks[i][f"{name}.weight"], H, share)
                if not abs((V == 0).mean() - (share or 0.5)) < 1e-3:
                    raise RuntimeError(f"{method} left {(V == 0).mean():.1%} zeros in {name}.")
            found[method].append(gpt2.perplexity(weights | {"blocks": pruned}, held_out))
            print(f"{pattern}, {method}: perplexity {found[method][-1]:.1f}", flush=True)

    rows = [[method, *(f"{value:,.1f}" for value in values)] for method, values in found.items()]
    report.table(f"Held-out perplexity ({dense:.1f} before pruning)", ["", *PATTERNS], rows)
    report.numbers.update(dense=dense, **found)
    draw(report, dense, found)


def against_admm(report: Report, block: gpt2.Weights, moments: dict[str, np.ndarray]) -> None:
    """`minimize` starts with ADMM on the relaxed cut. This shows what the relaxation adds."""
    methods, rows = METHODS | {"hard ADMM": rivals.admm}, []
    for name in tqdm(gpt2.LAYERS[:3], "single layers"):
        W, H = block[f"{name}.weight"][:, :UNITS], damped(moments[name])
        for pattern, share in PATTERNS.items():
            rows.append(
                [name, pattern, *(f"{error(f(W, H, share), W, H):.3f}" for f in methods.values())]
            )
    report.table(
        f"Error in the output of {UNITS} units of block 3 (%)", ["layer", "pattern", *methods], rows
    )


def draw(report: Report, dense: float, found: dict[str, list[float]]) -> None:
    figure, axes = plots.panels(1, len(PATTERNS), 3.2, 2.4)
    for ax, pattern, values in zip(axes, PATTERNS, np.transpose(list(found.values())), strict=True):
        bars = ax.barh(list(found), values, color=["0.7", "0.55", "C0", "C3"], log=True)
        ax.bar_label(bars, [f"{value:,.0f}" for value in values], padding=3)
        ax.axvline(dense, color="k", linestyle=":")
        ax.set(
            title=pattern,
            xlabel="perplexity (dotted: not pruned)",
            xlim=(dense / 2, 4 * values.max()),
        )
        ax.invert_yaxis()
    report.save(figure)
