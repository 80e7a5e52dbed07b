"""The parts of the pipeline meet only in its contracts."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import torch_slba

PACKAGE = Path(torch_slba.__file__).parent
#: What each folder of `layerwise/` may import from the others. Its top-level files join them all.
ALLOWED = {
    "numerics": set(),
    "contracts": {"numerics"},
    "runners/eager": {"numerics", "contracts"},
    "runners/onnx": {"contracts"},
    "layout": {"numerics", "contracts"},
    "estimators/dither": {"numerics", "contracts", "layout"},
    "estimators/stream": {"numerics", "contracts", "layout"},
    "moves": {"numerics", "contracts"},
    "length": {"numerics", "contracts"},
    "monitoring": {"numerics", "contracts"},
}


def imported(file):
    """The files of the package that it imports."""
    names = []
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert not node.level
            names += [node.module, *(f"{node.module}.{each.name}" for each in node.names)]
        elif isinstance(node, ast.Import):
            names += [each.name for each in node.names]
    files = (PACKAGE.parent / f"{name.replace('.', '/')}.py" for name in names)
    return {each for each in files if each.is_file()}


def folder_of(file):
    return file.parent.relative_to(PACKAGE / "layerwise").as_posix()


def test_each_folder_imports_only_what_the_table_allows():
    found = {}
    for file in (PACKAGE / "layerwise").glob("*/**/*.py"):
        inside = (each for each in imported(file) if each.is_relative_to(PACKAGE / "layerwise"))
        if file.name != "__init__.py":
            found.setdefault(folder_of(file), set()).update(
                {*map(folder_of, inside)} - {folder_of(file)}
            )
    assert found == ALLOWED


@pytest.mark.parametrize("folder", ["layerwise", "rotations"])
def test_no_imports_form_a_circle(folder):
    graph = {file: imported(file) for file in (PACKAGE / folder).rglob("*.py")}
    assert set(TopologicalSorter(graph).static_order()) >= graph.keys()
