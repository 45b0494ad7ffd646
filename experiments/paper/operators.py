"""Figures 1 to 7 and 12: the operators and their penalties (section 4)."""

import jax
import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

import jaxprox as jp
from experiments import plots
from experiments.report import Report

LINE = np.linspace(-2.5, 2.5, 1001)


def plane(low: float, high: float, count: int) -> np.ndarray:
    return np.stack(np.meshgrid(*2 * [np.linspace(low, high, count)]), -1)


def l0_envelope() -> Figure:
    figure, axes = plots.panels(1, 2)
    l0 = np.where(LINE == 0, np.nan, jp.L0(1.0).value(LINE[:, None]))
    envelope = np.asarray(jp.envelope(jp.L0(1.0)).value(LINE[:, None]))
    for ax, added, title in zip(axes, (0, LINE**2 / 2), ("penalty", "plus $x^2/2$"), strict=True):
        ax.plot(LINE, l0 + added, "C0", lw=3, label="L0")
        ax.plot(LINE, envelope + added, "C3", label="envelope")
        ax.plot(0, 0, "C0o")
        ax.plot(0, 1, "C0o", mfc="w")
        ax.set(title=title, xlabel="x")
    axes[1].legend()
    return figure


def firm_to_hard() -> Figure:
    figure, (ax,) = plots.panels(1, 1, 4.6, 3.4)
    for delta, label, shade in (3, "3", 0.35), (1, "1", 0.65), (1 / 3, "1/3", 1):
        y = jp.relax(jp.L0(0.5), delta).prox(LINE)
        ax.plot(LINE, y, "C3", alpha=shade, label=rf"firm, $\delta$ = {label}")
    ax.plot(LINE, plots.broken(jp.hard(LINE, 1)), "C0--", lw=2, label="hard")
    ax.set(xlabel="x", xlim=(-1.6, 1.6), ylim=(-1.6, 1.6))
    ax.legend()
    return figure


def conversion() -> Figure:
    figure, axes = plots.panels(2, 4, 2.5, 2.5)
    penalty, delta = jp.L0(0.5), 0.5
    hard = plots.broken(penalty.prox(LINE))
    u, p = np.repeat(LINE, 2), np.stack(jp.prox_interval(jp.envelope(penalty), LINE), 1).ravel()
    graphs = {
        "(a) hard": (LINE, hard),
        "(b) Prox of L0": (LINE, hard),
        "(c) H: Prox of the envelope": (u, p),
        "(d) $H^{-1}$": (p, u),
        r"(e) $H^{-1} + \delta I$": (p, u + delta * p),
        r"(f) $(H^{-1} + \delta I)^{-1}$": (u + delta * p, p),
        r"(g) the same at $(1 + \delta) x$": ((u + delta * p) / (1 + delta), p),
        "(h) jp.convert(hard)": (LINE, jp.convert(lambda x: jp.hard(x, 1), delta)(LINE)),
    }
    for i, (ax, (title, graph)) in enumerate(zip(axes, graphs.items(), strict=True)):
        ax.plot(*graph, "C0" if i < 2 else "C3")
        ax.set(xlim=(-2.2, 2.2), ylim=(-2.2, 2.2), aspect=1)
        ax.set_title(title, fontsize=10)
    for ax, face in (axes[0], "w"), (axes[1], "C0"):
        ax.plot([-1, 1], [0, 0], "C0o")
        ax.plot([-1, 1], [-1, 1], "C0o", mfc=face)
    return figure


def surfaces() -> Figure:
    figure, x = Figure((11, 5.6), layout="constrained"), plane(-6, 6, 81)
    for i, (w, name) in enumerate((w, n) for w in ([1, 5], [0, 5]) for n in ("eROWL", "ROWL")):
        penalty = jp.ROWL(w) if name == "ROWL" else jp.envelope(jp.ROWL(w))
        grid = x[..., 0], x[..., 1], np.asarray(penalty.value(x))
        top = figure.add_subplot(2, 4, i + 1, projection="3d", title=f"{name}, w = {w}")
        top.plot_surface(*grid, cmap="viridis", rcount=41, ccount=41)
        figure.add_subplot(2, 4, i + 5, aspect=1).contour(*grid, levels=np.arange(1, 36, 3))
    return figure


def regions() -> Figure:
    """The regions are read off eROWL's Jacobian, whose largest eigenvalue and trace differ."""
    figure, (left, right) = plots.panels(1, 2, 4.2, 4.0)
    w, delta, x = [1.0, 3.0], 1.0, plane(0.004, 5, 400)
    x[..., 0] += 1e-3
    jacobian = jax.jit(jax.vmap(jax.jacfwd(lambda v: jp.erowl(v, w, delta))))(x.reshape(-1, 2))
    jacobian = np.asarray(jacobian).reshape(400, 400, 2, 2)
    coupled, along = jacobian[..., 0, 1] != 0, jacobian.sum((-1, -2))
    region = np.where(coupled, np.where(along < 1.99, 3, 4), np.round(along))
    labels = "zero", "one entry", "shifted by w", "$C_1$", "$C_2$"
    colours = ["0.97", "0.87", "0.75", "#f2a65a", "#d9605a"]
    left.imshow(
        region, ListedColormap(colours), origin="lower", extent=(0, 5, 0, 5), interpolation="none"
    )
    patches = [Patch(color=c, label=label) for c, label in zip(colours, labels, strict=True)]
    left.legend(handles=patches, loc="lower right", fontsize=8)
    left.set(
        title=rf"eROWL's regions, w = [1, 3], $\delta$ = {delta:g}", xlabel="$x_1$", ylabel="$x_2$"
    )

    points = np.array([[3.0, 3.3], [4.2, 3.6], [1.3, 1.1], [4.5, 2.2]])
    p = np.asarray(jp.erowl(points, w, delta))
    u = (1 + delta) * points - delta * p
    right.plot([0, 7], [0, 7], "0.6", lw=1)
    right.plot(*np.stack([u, p]).transpose(2, 0, 1), color="0.5", ls=":")
    for marks, style, label in (
        (u, "C0s", "u"),
        (points, "ko", "x"),
        (p, "C3o", "eROWL(x), in filled ROWL(u)"),
    ):
        right.plot(*marks.T, style, label=label)
    right.set(
        title=r"$(1 + \delta) x = u + \delta\,$eROWL$(x)$",
        xlabel="$x_1$",
        aspect=1,
        xlim=(0, 6),
        ylim=(0, 6),
    )
    right.legend(loc="upper left", fontsize=8)
    return figure


def fields() -> Figure:
    figure, x = Figure((10.5, 6.4), layout="constrained"), plane(0, 6, 91)
    operators = {"ROWL": lambda v: jp.rowl(v, [0, 2]), "eROWL": lambda v: jp.erowl(v, [0, 2], 1.0)}
    for i, (name, shrink) in enumerate(operators.items()):
        p, few = np.asarray(shrink(x)), np.s_[3::9, 6::9]
        ax = figure.add_subplot(2, 3, 3 * i + 1, title=f"{name}: displacement", aspect=1)
        ax.quiver(*x[few].T, *(p - x)[few].T, angles="xy", scale_units="xy", scale=3, color="C3")
        ax.set(xlabel="$x_1$", ylabel="$x_2$")
        ax = figure.add_subplot(2, 3, 3 * i + 2, title="along $x_2 = 3$", xlabel="$x_1$")
        ax.plot(x[45, :, 0], plots.broken(p[45], 0.5), label=["first output", "second output"])
        ax.legend()
        ax = figure.add_subplot(2, 3, 3 * i + 3, title="first output", projection="3d")
        ax.plot_surface(x[..., 0], x[..., 1], p[..., 0], cmap="viridis", rcount=46, ccount=46)
        ax.set(xlabel="$x_1$", ylabel="$x_2$")
        ax.view_init(25, -150)
    return figure


def run(report: Report) -> None:
    figures = {
        l0_envelope: "1",
        firm_to_hard: "2",
        conversion: "3",
        surfaces: "4, 5",
        regions: "6, 12",
        fields: "7",
    }
    for draw in figures:
        report.save(draw(), draw.__name__)
    rows = [[f"{draw.__name__}.png", numbers] for draw, numbers in figures.items()]
    report.table("The operator figures", ["file", "the paper's figure"], rows)
