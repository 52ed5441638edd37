"""The text of a formula, cut into its ordinary terms and its group terms.

Formulaic parses each part. It has no group terms of its own, so those are found here.
"""

import functools
import itertools
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from steinppl.errors import ModelError
from steinppl.runtime import CACHED_MODELS

_QUOTED = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'""")

_FROM_R = re.compile(
    rf"{_QUOTED.pattern}|(?P<power>\^)"
    r"|(?<![\w.])(?!np\.|contr\.)"
    r"(?P<name>[^\W\d]\w*\.[\w.]*+)(?!\s*\()"
    r"|(?P<offset>\boffset(?=\s*\())"
)
"""What would mean other things to Python, inside a function: R's caret, its names with dots, and
the function `offset`, which a column of that name would hide."""


class GroupTerm(NamedTuple):
    """`(terms | a:b)`, where the grouping has the `columns` a and b."""

    columns: tuple[str, ...]
    blocks: tuple[str, ...]
    """The terms. Those of one block are correlated."""

    @property
    def name(self) -> str:
        return ":".join(self.columns)


class RightSide(NamedTuple):
    text: str
    fixed: str
    groups: tuple[GroupTerm, ...]


def terms_of(text: str) -> Any:
    """Formulaic's own reading of a right-hand side that has no group term."""
    from formulaic import (  # This takes 0.2 s, which most fits need not spend.
        Formula,
        SimpleFormula,
    )
    from formulaic.errors import FormulaicError

    try:
        found = Formula(text)
    except (FormulaicError, SyntaxError) as error:
        cause = str(error).splitlines()[0]
        raise ModelError(f"The formula {text.strip()!r} cannot be read. {cause}") from None
    if not isinstance(found, SimpleFormula):
        raise ModelError(
            f"The formula {text.strip()!r} has a '|' out of place. Add each group term by itself, "
            "in parentheses, as in 'x + (1 | group)'."
        )
    return found


def _outermost(text: str, marks: str) -> Iterator[int]:
    """The places of some marks, outside any brackets and quotes."""
    depth = 0
    for place, letter in enumerate(_QUOTED.sub(lambda found: "_" * len(found[0]), text)):
        depth += (letter in "([{") - (letter in ")]}")
        if letter in marks and not depth:
            yield place


def sides(formula: object) -> tuple[str, str]:
    """The name of the column on the left of a formula, and the text on its right."""
    places = list(_outermost(formula, "~")) if isinstance(formula, str) else []
    left = str(formula)[: places[0]].strip() if len(places) == 1 else ""
    if not re.fullmatch(r"`[^`]+`|[\w.]+", left):
        raise ModelError(
            f"The formula is {formula!r}. Give the name of a column, a '~' and the terms, as in "
            "'y ~ x + (1 | group)'. Put a name with spaces in backticks."
        )
    return left.strip("`"), str(formula)[places[0] + 1 :]


@functools.lru_cache(maxsize=CACHED_MODELS)
def parse(formula: str) -> RightSide:
    text = formula.strip().removeprefix("~")
    if any(True for _ in _outermost(text, "~")):
        raise ModelError(
            f"The formula {formula!r} has a left side. Give sp.linear only the terms on the right, "
            "and declare the outcome with sp.observed."
        )
    text = _FROM_R.sub(_for_python, text)
    cuts = [0, *_outermost(text, "+-"), len(text)]
    fixed, groups = "", dict[frozenset[str], GroupTerm]()
    for piece in (text[start:end] for start, end in itertools.pairwise(cuts)):
        inside = re.fullmatch(r"\s*\+?\s*\((.*)\)\s*", piece, re.S)
        if not (inside and (bars := list(_outermost(inside[1], "|")))):
            fixed += piece
            continue
        for term in _group_terms(inside[1][: bars[0]], inside[1][bars[-1] + 1 :], len(bars) > 1):
            known = groups.get(frozenset(term.columns), term._replace(blocks=()))
            groups[frozenset(term.columns)] = known._replace(blocks=known.blocks + term.blocks)
    terms_of(fixed := fixed if fixed.strip() else "1")
    return RightSide(formula, fixed, tuple(groups.values()))


def _for_python(found: re.Match[str]) -> str:
    forms = {"power": "**", "name": f"`{found[0]}`", "offset": "offset_"}
    return forms.get(found.lastgroup or "", found[0])


def _group_terms(left: str, right: str, uncorrelated: bool) -> Iterator[GroupTerm]:
    """`a/b` on the right is two groupings, a and a:b."""
    terms, groupings = terms_of(left), terms_of(f"0 + {right}")
    factors = [factor for term in groupings for factor in term.factors]
    if not (terms and factors) or any(f.eval_method.value != "lookup" for f in factors):
        raise ModelError(
            f"The group term ({left.strip()} | {right.strip()}) needs some terms on its left, and "
            "only names of columns on its right, as in (1 + x | school/class)."
        )
    for grouping in groupings:
        each = ["1" if term == "1" else f"0 + {_written(term)}" for term in terms]
        yield GroupTerm(
            tuple(f.expr for f in grouping.factors), tuple(each) if uncorrelated else (left,)
        )


def _written(term: Any) -> str:
    lookups = (factor.eval_method.value == "lookup" for factor in term.factors)
    pairs = zip(term.factors, lookups, strict=True)
    return ":".join(f"`{f.expr}`" if lookup else f"{{{f.expr}}}" for f, lookup in pairs)
