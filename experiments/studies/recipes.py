"""Runs the manual's recipes, each of which draws the picture on its page."""

import contextlib
import io

from experiments import manual
from experiments.report import Report


def run(report: Report) -> None:
    for page in manual.RECIPES:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            manual.run_page(page, report.folder)
        report.print(f"{page.name}:\n{printed.getvalue()}")
        report.figures.append(f"{page.stem}.png")
