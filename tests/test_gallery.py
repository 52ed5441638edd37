"""Run every gallery script at a small size, and check its results."""

import importlib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SCRIPTS = sorted(p for p in ROOT.glob("gallery/**/*.py") if "\ndef main(" in p.read_text("utf-8"))


@pytest.mark.slow
@pytest.mark.parametrize("path", SCRIPTS, ids=lambda path: path.stem)
def test_script(path, tmp_path):
    name = ".".join(path.relative_to(ROOT).with_suffix("").parts)
    script = importlib.import_module(name)
    script.check(script.main(tmp_path, small=True))
    assert list(tmp_path.glob("*.png"))
    assert name in (ROOT / "docs" / "gallery.md").read_text("utf-8")
