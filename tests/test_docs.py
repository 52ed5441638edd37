"""The manual's code runs, and its reference is complete."""

import doctest
import inspect
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import steinppl as sp
from gallery import refresh

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```$(?:\n\n```text\n(.*?)^```$)?", re.S | re.M)
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
REFERENCE = (ROOT / "docs" / "api.md").read_text("utf-8")
PUBLIC = {
    **{name: getattr(sp, name) for name in sp.__all__ if not inspect.ismodule(getattr(sp, name))},
    **{f"features.{name}": getattr(sp.features, name) for name in sp.features.__all__},
    **{f"graphs.{name}": getattr(sp.graphs, name) for name in sp.graphs.__all__},
    **{f"models.{name}": getattr(sp.models, name) for name in sp.models.__all__},
}
SLOW = {"README", "index", "dependence", "checking", "tutorial", "multilevel"}
SLOW |= {"NUTS", "BayesianDLE", "networks", "models.network", "models.fisher_bingham"}
"""The pages and the docstrings that take several seconds."""


def case(value, name):
    return pytest.param(value, id=name, marks=[pytest.mark.slow] * (name in SLOW))


def sections(docstring):
    """The text under each heading of a NumPy-style docstring."""
    pieces = re.split(r"^(\w+)\n-+\n", docstring, flags=re.M)
    return dict(zip(pieces[1::2], pieces[2::2], strict=True))


@pytest.mark.parametrize(
    "page", [case(p, p.stem) for p in PAGES if BLOCK.search(p.read_text("utf-8"))]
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
    assert set(PUBLIC) - set(re.findall(r"^::: steinppl\.(\S+)$", REFERENCE, re.M)) == set()
    modules = [name for name in sp.__all__ if name not in PUBLIC]
    assert [name for name in modules if f"`sp.{name}`" not in REFERENCE] == []


@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstring_explains_every_argument_and_the_result(name):
    item = PUBLIC[name]
    found = sections(inspect.getdoc(item))
    assert ">>> " in found.get("Examples", "")
    if inspect.isclass(item) and issubclass(item, Exception):
        return
    signature = inspect.signature(item)
    explained = re.findall(r"^(\w+)\n +\S", found.get("Parameters", ""), re.M)
    assert explained == list(signature.parameters)
    assert ("Returns" in found) == (signature.return_annotation is not None)


@pytest.fixture(scope="module")
def shared_names():
    """What the reference's first block defines, which every example may use."""
    namespace = {"__name__": "__main__"}
    exec(compile(BLOCK.search(REFERENCE)[1], "api.md", "exec"), namespace)
    return namespace


@pytest.mark.parametrize("name", [case(name, name) for name in PUBLIC])
def test_a_docstring_example_prints_what_is_shown(name, shared_names):
    docstring = inspect.getdoc(PUBLIC[name])
    examples = doctest.DocTestParser().get_doctest(docstring, shared_names, name, None, 0)
    report = []
    runner = doctest.DocTestRunner(
        verbose=False, optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    )
    outcome = runner.run(examples, out=report.append)
    plt.close("all")
    assert outcome.attempted and not outcome.failed, "".join(report)


@pytest.mark.parametrize("name", refresh.PROBLEMS)
def test_the_gallery_shows_the_model_that_its_script_runs(name):
    shown = refresh.section(name).search(refresh.GALLERY.read_text("utf-8"))
    assert shown, f"docs/gallery.md has no section for {name}."
    assert refresh.introduction(name) in shown[0], f"Run: python -m gallery.refresh {name}"


def test_every_picture_is_shown_and_exists():
    text = "".join(page.read_text("utf-8") for page in PAGES)
    shown = set(re.findall(r"\]\(pictures/(.*?)\)", text))
    assert shown == {path.name for path in refresh.PICTURES.glob("*.png")}
