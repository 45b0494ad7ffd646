"""Runs the manual's recipes, each of which draws the picture on its page."""

import contextlib
import io

from experiments import manual
from experiments.report import Report


def run(report: Report) -> None:
    # A recipe and a study can have one name, so the recipes' pictures have their own folder.
    folder = report.folder / "recipes"
    folder.mkdir(exist_ok=True)
    for page in manual.RECIPES:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            manual.run_page(page, folder)
        report.print(f"{page.name}:\n{printed.getvalue()}")
        report.figures.append(f"{folder.name}/{page.stem}.png")
