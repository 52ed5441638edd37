"""Run the problems and the tutorial, and rewrite the output and pictures in the manual."""

import argparse
import ast
import contextlib
import importlib
import io
import re
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
from PIL import Image

ROOT = Path(__file__).resolve().parents[1]
GALLERY, TUTORIAL = ROOT / "docs" / "gallery.md", ROOT / "docs" / "tutorial.md"
PICTURES = ROOT / "docs" / "pictures"
PROBLEMS = sorted(path.stem for path in ROOT.glob("gallery/problems/[!_]*.py"))

CAPTIONS = {
    "": "Posterior means and intervals, by DLE and by NUTS",
    "_clusters": "Intervals with each patient as a cluster, and with independent visits",
    "_density": "The fitted density over a histogram of the data",
    "_links": "The links that were chosen, as a graph",
    "_maps": "The yields of the trial, next to a simulation from the fit",
    "_profile": "Each parameter's profile, against its Gaussian approximation",
    "_ratio": "The estimated ratio of the data's density to the model's",
    "_survival": "The fitted survival curve, over Kaplan and Meier's",
}
"""What a script's picture shows, by the ending of its name."""
COLOURS = 64
"""A palette of this size keeps a plot's smooth edges, in a third of the bytes."""
BLOCK = re.compile(
    r"^(```python\n(?P<code>.*?)^```\n)(?:(\n(?:<!--[^\n]*-->\n\n)?```text\n).*?^```\n)?",
    re.S | re.M,
)
"""Code and any output under it. A comment between them keeps the tests from comparing the two."""


def section(name):
    """A pattern for the generated part of a problem's section, with the comments around it."""
    return re.compile(rf"(<!-- Generated from {name}\.py -->\n).*?(<!-- End -->)", re.S)


def introduction(name):
    """A script's docstring, then its constants and its model, as Markdown."""
    source = (ROOT / "gallery" / "problems" / f"{name}.py").read_text("utf-8")
    tree, lines, pieces = ast.parse(source), source.splitlines(), []
    for node in tree.body:
        decorators = getattr(node, "decorator_list", [])
        if isinstance(node, ast.Assign) or "sp.model" in map(ast.unparse, decorators):
            first = min(part.lineno for part in (node, *decorators))
            pieces.append("\n".join(lines[first - 1 : node.end_lineno]))
    code = "\n\n\n".join(pieces)
    text = ast.get_docstring(tree).replace("\n\n", "\n", 1)
    # The tests execute a block marked `python`, and this one has no imports.
    return f"{text}\n\n```py\n{code}\n```"


def publish(picture):
    """Copy a picture into the manual, with a small palette."""
    PICTURES.mkdir(exist_ok=True)
    with Image.open(picture) as image:
        small = image.convert("RGB").quantize(COLOURS, Image.Quantize.FASTOCTREE)
    small.save(PICTURES / picture.name, optimize=True)


def refresh_problem(name, scratch, small):
    script = importlib.import_module(f"gallery.problems.{name}")
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        script.check(script.main(scratch, small))
    lines = [line.rstrip() for line in printed.getvalue().splitlines()]
    output = "\n".join(line for line in lines if not line.startswith("Saved "))
    parts = [introduction(name), f"`python -m {script.__name__}` prints:"]
    parts.append(f"```text\n{output}\n```")
    for picture in sorted(scratch.glob("*.png")):
        publish(picture)
        parts.append(f"![{CAPTIONS[picture.stem.removeprefix(name)]}](pictures/{picture.name})")
    body = "\n\n".join(parts)
    page, found = section(name).subn(
        lambda match: f"{match[1]}\n{body}\n\n{match[2]}", GALLERY.read_text("utf-8")
    )
    if not found:
        raise SystemExit(f"{GALLERY.name} has no section for {name}. Copy another's two comments.")
    GALLERY.write_text(page, "utf-8")


def refresh_tutorial(scratch):
    namespace = {"__name__": "__main__"}

    def run(block):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(block["code"], TUTORIAL.name, "exec"), namespace)
        output = "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())
        return f"{block[1]}{block[3]}{output}```\n" if block[3] else block[1]

    with contextlib.chdir(scratch):  # The tutorial writes files.
        page = BLOCK.sub(run, TUTORIAL.read_text("utf-8"))
    for picture in scratch.glob("*.png"):
        publish(picture)
    TUTORIAL.write_text(page, "utf-8")


def refresh():
    known = [*PROBLEMS, "tutorial"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(known)}; all by default")
    parser.add_argument("--small", action="store_true", help="run the problems at a small size")
    options = parser.parse_args()
    if unknown := set(options.names) - set(known):
        parser.error(f"there is no {min(unknown)!r}. Choose from {', '.join(known)}.")
    plt.switch_backend("Agg")
    for name in options.names or known:
        with tempfile.TemporaryDirectory() as scratch:
            if name == "tutorial":
                refresh_tutorial(Path(scratch))
            else:
                refresh_problem(name, Path(scratch), options.small)
        print(f"Refreshed {name}.", flush=True)


if __name__ == "__main__":
    refresh()
