"""The code in the README and the docs runs, and their links lead somewhere."""

import re
from pathlib import Path

import pytest
import torch

import torch_slba

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(?<!<!-- not run -->\n)^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)


def readme_context():
    """What the README's loop takes for granted."""
    inputs = torch.randn(256, 4)
    labels = (inputs[:, 0] > 0).long()
    loader = list(zip(inputs.split(16), labels.split(16), strict=True))
    return {
        "torch": torch,
        "model": torch.nn.Linear(4, 2),
        "cross_entropy": torch.nn.functional.cross_entropy,
        "loader": loader,
    }


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))], ids=lambda p: p.name
)
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": __name__} | (readme_context() if page == PAGES[0] else {})
    for number, code in enumerate(BLOCK.findall(page.read_text("utf-8")), 1):
        exec(compile(code, f"{page.name}, block {number}", "exec"), namespace)
    if page == PAGES[0]:
        assert namespace["optimizer"].steps == len(namespace["loader"])


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https?:)([^)#\s]+)[^)]*\)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_api_page_names_every_export():
    text = (ROOT / "docs/api.md").read_text("utf-8")
    assert [name for name in torch_slba.__all__ if f"`{name}" not in text] == []
