"""Runs the paper's experiments and the further studies."""

from experiments.command import main

PAPER = "table1", "operators", "example", "rowl_erowl", "diabetes"
STUDIES = (
    "phase",
    "unknown_k",
    "tables",
    "rowl50",
    "subsets",
    "ecg",
    "inpainting",
    "phantom",
    "photograph",
    "thresholds",
    "pruning",
    "completion",
    "learning",
    "potts",
    "recipes",
)

if __name__ == "__main__":
    modules = [f"paper.{name}" for name in PAPER] + [f"studies.{name}" for name in STUDIES]
    main(__doc__, modules, side_by_side=True)
