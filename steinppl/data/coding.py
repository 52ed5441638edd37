"""Code a data frame by a formula's terms, with Formulaic, and keep what codes other rows alike.

What is kept is plain data: the centres and knots of each transformation, and each category's
levels. Its keys are the texts of terms, which are only ever looked up by the model's own formula.
"""

import json
import keyword
import re
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from steinppl.arrays import Matrix, Vector
from steinppl.data.spelling import listed
from steinppl.errors import DataError, ModelError
from steinppl.language.formula import terms_of
from steinppl.precision import RESIDUAL

_NAME = re.compile(
    r"""`(?P<quoted>[^`]+)`|"[^"]*"|'[^']*'|(?<![\w.])(?P<name>[^\W\d][\w.]*+)(?!\s*(\(|=(?!=)))"""
)
"""A name in Python's syntax that is not inside a string, is not called and is no keyword
argument."""
_BUILT_IN = {"pi", "Treatment", "Sum", "Helmert", "Poly", "Diff"}
"""These have a meaning of their own, unless the data have such a column."""

State = dict[str, Any]
"""What coding has learnt from the first rows. It is empty before that."""


class Coded(NamedTuple):
    values: Matrix
    labels: list[str]
    offset: Vector | None
    state: State


def _functions() -> dict[str, object]:
    """R's usual functions, where Formulaic lacks them or has another name."""
    from formulaic.transforms import C, natural_cubic_spline, stateful_transform

    @stateful_transform
    def ns(x: Any, df: int | None = None, knots: Any = None, _state: Any = None) -> Any:
        return natural_cubic_spline(x, df=df, knots=knots, constraints="center", _state=_state)

    numeric = ("sqrt", "abs", "sin", "cos", "tan", "log1p", "expm1", "pi")
    return {name: getattr(np, name) for name in numeric} | {
        "offset_": np.asarray,
        "factor": C,
        "ns": ns,
    }


def variables(text: str, is_column: Callable[[str], bool]) -> list[str]:
    """The columns that some terms read."""
    found = []
    for factor in (factor for term in terms_of(text) for factor in term.factors):
        if factor.eval_method.value == "lookup":
            found.append(factor.expr)
        elif factor.eval_method.value == "python":
            found += [k for k in _names_in(factor.expr) if k not in _BUILT_IN or is_column(k)]
    return list(dict.fromkeys(found))


def made_categories(text: str) -> list[str]:
    """The columns that are given as they stand to factor() or C()."""
    return [
        name.strip("`") for name in re.findall(r"\b(?:factor|C)\(\s*(`[^`]+`|\w+)\s*[,)]", text)
    ]


def _names_in(expression: str) -> list[str]:
    """Formulaic's own list leaves out what is inside scale(), and columns named like functions."""
    found = (match for match in _NAME.finditer(expression) if match["name"] or match["quoted"])
    syntax = {"np", "contr", *keyword.kwlist}
    return [
        m["quoted"] or m["name"] for m in found if (m["name"] or "").split(".")[0] not in syntax
    ]


def code(text: str, frame: pd.DataFrame, state: State) -> Coded:
    """The columns of some terms, for rows that have no gap."""
    found = _materialise(text, frame, state)
    for rows in (slice(0, None, 2), slice(1, None, 2)) if not state and len(frame) > 1 else ():
        half = _materialise(text, frame[rows], found.state)
        sizes = np.abs(np.nan_to_num(found.values)).max(0, initial=0)
        changed = (np.abs(half.values - found.values[rows]) > RESIDUAL * sizes).any(0)
        if changed.any():
            raise ModelError(
                f"The term {listed(np.array(found.labels)[changed])} depends on the other rows, so "
                "new rows would be coded differently. Use center() or scale(), or add the column."
            )
    return found


def _materialise(text: str, frame: pd.DataFrame, state: State) -> Coded:
    from formulaic import ModelSpec
    from formulaic.errors import DataMismatchWarning, FormulaicError
    from formulaic.parser.types import Factor

    levels = {
        k: (Factor.Kind.CATEGORICAL, {"categories": v}) for k, v in state.get("levels", {}).items()
    }
    spec = ModelSpec(
        terms_of(text),
        na_action="ignore",
        output="pandas",
        transform_state=from_text(to_text(state.get("transforms", {}))),
        encoder_state=levels,
    )
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", DataMismatchWarning)
            matrix = spec.get_model_matrix(frame.reset_index(drop=True), context=_functions())
        values = np.asarray(matrix, float)
    except DataMismatchWarning as unseen:
        named = re.search(r"\{.*\}", str(unseen))
        raise DataError(
            f"A term of {text.strip()!r} has a level that the fit never saw: "
            f"{named[0] if named else unseen}. Correct the data, or leave those rows out."
        ) from None
    except (FormulaicError, ValueError, TypeError) as error:
        raise ModelError(f"The formula {text.strip()!r} cannot be computed. {error}") from error
    spec = matrix.model_spec
    labels = [_label(column) for column in spec.column_names]
    seen = {
        k: list(v["categories"]) for k, (_, v) in spec.encoder_state.items() if "categories" in v
    }
    offsets = np.array(["offset_(" in label for label in labels], bool)
    if any(len(term.factors) > 1 and "offset_(" in str(term) for term in spec.terms):
        raise ModelError(f"An offset is inside an interaction, in {text.strip()!r}. Add it alone.")
    return Coded(
        values[:, ~offsets],
        [label for label, offset in zip(labels, offsets, strict=True) if not offset],
        values[:, offsets].sum(1) if offsets.any() else None,
        state or {"transforms": spec.transform_state, "levels": seen},
    )


def _label(column: str) -> str:
    """As Bambi writes it. Numbers are read as floats, so a whole one has gained a point."""
    return re.sub(r"(\[-?\d+)\.0\]", r"\1]", column.replace("[T.", "[").replace("`", ""))


def to_text(state: object) -> str:
    """JSON, in which a dict keeps the types of its keys, and an array stays one."""

    def plain(value: Any) -> Any:
        if isinstance(value, dict):
            return {"dict": [[plain(key), plain(item)] for key, item in value.items()]}
        if isinstance(value, np.ndarray):
            return {"array": value.tolist()}
        if isinstance(value, list | tuple):
            return list(map(plain, value))
        return value.item() if isinstance(value, np.generic) else value

    return json.dumps(plain(state))


def from_text(text: str) -> Any:
    def restored(found: dict[str, Any]) -> object:
        return dict(found["dict"]) if "dict" in found else np.array(found["array"])

    return json.loads(text, object_hook=restored)
