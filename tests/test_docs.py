"""Every Python block of the README and the manual runs, in order within its page."""

import re
from pathlib import Path

import jax
import pytest

import jaxprox as jp

pytestmark = pytest.mark.usefixtures("unoptimised")
ROOT = Path(__file__).parents[1]
PAGES = {
    path.name: re.findall(r"^```python\n(.*?)^```", path.read_text(encoding="utf-8"), re.S | re.M)
    for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
}


@pytest.mark.parametrize("page", [page for page, blocks in PAGES.items() if blocks])
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        for block in PAGES[page]:
            exec(compile(block, page, "exec"), names)
    if page == "README.md":
        best = {name: curve.min() for name, curve in names["result"].mean.items()}
        assert best["firm"] < 0.9 * best["hard"]


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"^::: .*\.(\w+)$", (ROOT / "docs" / "api.md").read_text(), re.M)
    assert sorted(listed) == sorted({*jp.__all__, "sklearn"} - {"__version__"})
