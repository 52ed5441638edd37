"""A table of text, written for a terminal, LaTeX, Markdown or HTML. No cell is read as markup."""

import html
import re
import unicodedata
from dataclasses import dataclass

import pandas as pd

Cells = tuple[str, ...]

_LATEX = {mark: f"\\{mark}" for mark in "%_&#${}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}",
    "²": r"\textsuperscript{2}",
    "−": "$-$",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
}
"""What LaTeX would read as a command or print as another sign, and some signs that it lacks."""
_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"
"""The letters that LaTeX has a command for. It cannot read them as they are."""
_NAMES = [unicodedata.name(letter).split()[-1].replace("LAMDA", "LAMBDA") for letter in _GREEK]
_LATEX |= {
    letter: f"$\\{name.title() if letter.isupper() else name.lower()}$"
    for letter, name in zip(_GREEK, _NAMES, strict=True)
}


def _latex(text: str) -> str:
    """Two hyphens are kept from becoming a dash, and a first [ or * from ending the last line."""
    written = re.sub(
        "-(?=-)", "-{}", "".join(_LATEX.get(mark, mark) for mark in " ".join(text.split()))
    )
    return "{}" * written.startswith(("[", "*")) + written


def _markdown(text: str) -> str:
    """Entities serve for the marks that only some dialects let a backslash escape."""
    escaped = re.sub(r"[\\`*_|\[\]]", r"\\\g<0>", html.escape(" ".join(text.split()), quote=False))
    return re.sub("[$~^]", lambda mark: f"&#{ord(mark[0])};", escaped)


@dataclass(frozen=True, repr=False)
class JournalTable:
    """Fits side by side. It prints in a terminal, and displays in a notebook."""

    _head: Cells
    _body: tuple[Cells, ...]
    _foot: tuple[Cells, ...]
    _note: str

    def to_dataframe(self) -> pd.DataFrame:
        """The cells as text, with the foot. `summary` has the numbers unrounded."""
        rows = self._body + self._foot
        return pd.DataFrame([row[1:] for row in rows], [row[0] for row in rows], self._head[1:])

    def to_latex(self) -> str:
        """A `tabular` environment, which needs no package."""

        def line(row: Cells, numbers: bool = False) -> str:
            cells = [
                re.sub(r"(?<!e)-(?=\d)", "$-$", cell) if numbers else _latex(cell)
                for cell in row[1:]
            ]
            return " & ".join([_latex(row[0]), *cells]) + r" \\"

        body = [line(row, numbers=True) for row in self._body]
        parts = [line(self._head)], body, list(map(line, self._foot))
        return "\n".join(
            [
                rf"\begin{{tabular}}{{l{'r' * (len(self._head) - 1)}}}",
                *(each for part in parts for each in (r"\hline", *part)),
                r"\hline",
                rf"\multicolumn{{{len(self._head)}}}{{l}}{{\footnotesize {_latex(self._note)}}} \\",
                "\\end{tabular}\n",
            ]
        )

    def to_markdown(self) -> str:
        """A table of pipes, as GitHub, Pandoc and Quarto read it."""
        rows = [map(_markdown, row) for row in (self._head, *self._body, *self._foot)]
        head, *lines = (f"| {' | '.join(row)} |" for row in rows)
        return "\n".join(
            [head, "|:---|" + "---:|" * (len(self._head) - 1), *lines, "", self._note, ""]
        )

    def to_html(self) -> str:
        """A `table` element."""

        def part(tag: str, rows: tuple[Cells, ...], cell: str = "td") -> str:
            lines = [f'<{tag} style="border-top: 1px solid">']
            for title, *cells in (map(html.escape, row) for row in rows):
                others = (
                    f'<{cell} style="text-align: right; padding-left: 1.5em">{k}</{cell}>'
                    for k in cells
                )
                lines.append(
                    '<tr><th style="text-align: left; font-weight: '
                    f'normal">{title}</th>{"".join(others)}</tr>'
                )
            return "\n".join([*lines, f"</{tag}>"])

        return "\n".join(
            [
                '<table style="border-collapse: collapse; border-bottom: 1px solid">',
                f'<caption style="caption-side: bottom; text-align: left">{self._note}</caption>',
                part("thead", (self._head,), "th"),
                part("tbody", self._body),
                part("tfoot", self._foot),
                "</table>\n",
            ]
        )

    def _repr_html_(self) -> str:
        return f'<div class="tex2jax_ignore mathjax_ignore">{self.to_html()}</div>'

    def __repr__(self) -> str:
        with pd.option_context("display.unicode.east_asian_width", True):
            lines = self.to_dataframe().to_string().splitlines()
        rule, end = "-" * max(map(len, lines)), len(lines) - len(self._foot)
        return "\n".join([lines[0], rule, *lines[1:end], rule, *lines[end:], self._note])
