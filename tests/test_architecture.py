"""The package is laid out as docs/architecture.md says."""

import ast
import collections
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGE = (ROOT / "docs" / "architecture.md").read_text("utf-8")
TABLE = PAGE[: PAGE.index("\n## ")]
LAYERS = [
    name
    for cell in re.findall(r"^\| (`.*?) \|", TABLE, re.M)
    for name in re.findall(r"`(\w+)`", cell)
]
MODULES = {
    path.relative_to(ROOT / "steinppl").with_suffix("").parts: ast.parse(path.read_text("utf-8"))
    for path in ROOT.glob("steinppl/**/*.py")
}


def classes(tree):
    return [node for node in ast.walk(tree) if isinstance(node, ast.ClassDef)]


def designs():
    """The names of `Design` and of all the classes that descend from it."""
    found, every = {"Design"}, [node for tree in MODULES.values() for node in classes(tree)]
    for _ in every:
        found |= {node.name for node in every if found & set(map(ast.unparse, node.bases))}
    return found


DESIGNS = designs()
ANSWERS = {
    node.name if isinstance(node, ast.FunctionDef) else node.target.id
    for node in next(c for c in classes(MODULES["designs", "base"]) if c.name == "Design").body
    if isinstance(node, ast.FunctionDef | ast.AnnAssign)
}
"""All that may be asked of a design."""


def questions(tree):
    """The places where some code could tell one design from another."""
    for node in ast.walk(tree):
        text = ast.unparse(node) if isinstance(node, ast.expr) else ""
        if isinstance(node, ast.Name | ast.alias):
            asks = (text or node.name) in DESIGNS - {"Design"}
        elif isinstance(node, ast.Attribute):
            of_design = ast.unparse(node.value).endswith(".design")
            asks = (of_design and node.attr not in ANSWERS) or text.endswith("traced.pairs")
        else:
            asks = re.match(r"(isinstance|type|hasattr|getattr)\([\w.]*design\b", text)
        if asks:
            yield text or node.name


def test_no_module_outside_the_designs_asks_which_design_it_has():
    assert {"Clusters", "Series", "MarkovField", "Gaps"} < DESIGNS
    outside = (parts for parts in MODULES if parts[0] != "designs")
    assert [(parts, found) for parts in outside for found in questions(MODULES[parts])] == []


@pytest.mark.parametrize(
    "code",
    [
        "from steinppl.designs.series import Series",
        "isinstance(problem.design, kind)",
        "hasattr(design, 'codes')",
        "problem.design.field",
        "if problem.traced.pairs: pass",
    ],
)
def test_each_way_of_asking_is_seen(code):
    assert list(questions(ast.parse(code)))


def test_imports_point_one_way():
    assert sorted(LAYERS) == sorted({parts[0] for parts in MODULES} - {"__init__"})
    order = [*LAYERS, "__init__"]
    for parts, tree in MODULES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("steinppl."):
                upwards = order.index(node.module.split(".")[1]) > order.index(parts[0])
                # A problem names the type of its design, and imports nothing of it when it runs.
                named = parts == ("data", "problem") and node not in tree.body
                assert named or not upwards, (parts, node.module)


def test_only_the_holders_of_the_rows_take_the_processes():
    def takes_them(node):
        return isinstance(node, ast.arg) and node.arg == "processes"

    found = {parts for parts, tree in MODULES.items() if any(map(takes_them, ast.walk(tree)))}
    assert found == {("data", "screen"), ("data", "table")}


def test_each_class_name_has_one_meaning():
    names = collections.Counter(node.name for tree in MODULES.values() for node in classes(tree))
    assert [name for name, count in names.items() if count > 1] == []


def test_each_module_opens_with_what_it_does():
    assert [parts for parts, tree in MODULES.items() if not ast.get_docstring(tree)] == []
