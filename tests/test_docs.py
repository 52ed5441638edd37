"""The manual's code runs, its reference is complete, and the package is laid out as it says."""

import ast
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import steinppl as sp

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```$(?:\n\n```text\n(.*?)^```$)?", re.S | re.M)
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
LAYERS = [
    *("errors", "compat", "arrays", "runtime", "features", "supports", "language", "data", "solve"),
    *("stein", "checks", "dle", "simulation", "normalizers", "posterior", "engines", "results"),
    *("api", "__init__"),
]


@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text("utf-8"))], ids=lambda p: p.stem
)
def test_code_blocks_run_and_print_what_is_shown(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for code, shown in BLOCK.findall(page.read_text("utf-8")):
        exec(compile(code, page.name, "exec"), namespace)
        printed = capsys.readouterr().out
        assert not shown or printed.split() == shown.split()
    plt.close("all")


def test_the_reference_covers_the_interface():
    reference = (ROOT / "docs" / "api.md").read_text("utf-8")
    names = [*sp.__all__, *(f"features.{name}" for name in sp.features.__all__)]
    assert [name for name in names if not re.search(rf"`sp\.{name}\b", reference)] == []


def test_imports_point_one_way():
    for path in ROOT.glob("steinppl/**/*.py"):
        layer = LAYERS.index(path.relative_to(ROOT / "steinppl").with_suffix("").parts[0])
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("steinppl."):
                assert LAYERS.index(node.module.split(".")[1]) <= layer, (path, node.module)
