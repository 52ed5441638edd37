"""The one rule for labels, which holds wherever two things are paired.

- The same labels in another order are matched by label, or refused.
- Labels that only partly agree are refused, with those that differ.
- With no labels, or none in common, positions are used.
- A default index, which counts from zero, is no label. Against the same numbers in another order
  it is ambiguous, and gets a warning.
"""

from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from steinppl.arrays import Indices, Names
from steinppl.data.spelling import as_label, identity, listed, plain_labels
from steinppl.errors import DataError, warn
from steinppl.language.statements import stored_name

AxisLabels: TypeAlias = pd.Index | Names | Sequence[Hashable]
Excuse: TypeAlias = Callable[[pd.Index, pd.Index], bool]
"""Recognises labels that may partly agree on purpose, which get a warning in place of a refusal."""

_MOST_LISTED = 5
"""The most labels that a message lists from each side: enough to show a pattern."""


def pair(
    what: str,
    first: AxisLabels | None,
    second: AxisLabels | None,
    *,
    reorder: bool = False,
    excuse: Excuse | None = None,
    may_count: bool = False,
) -> Indices | None:
    """Apply the rule. Returns None if values are to be paired by position.

    Parameters
    ----------
    what
        The two things, to follow "The labels of" in a message.
    reorder
        Whether the caller can match by label. It then gets each label's place in `second`.
    excuse
        Which partial agreements may be meant.
    may_count
        Whether 0, 1, 2, … may be true labels, as the columns of dummies are, unless they are a
        `RangeIndex`. Partial agreement with them then gets a warning.
    """
    if first is None or second is None or _equal(first, second):
        return None
    plain = plain_labels(first), plain_labels(second)
    one, other = _comparable(*plain)
    shared = one.isin(other), other.isin(one)
    if one.equals(other) or not shared[0].any():
        return None
    same = len(one) == len(other) and shared[0].all() and shared[1].all()
    if same:
        found = f"The labels of {what} are the same, but in different orders"
    else:
        only = [listed(v[~s], _MOST_LISTED) or "none" for v, s in zip(plain, shared, strict=True)]
        found = (
            f"The labels of {what} only partly agree. Those that only the first has: {only[0]}. "
            f"Those that only the second has: {only[1]}"
        )
    if defaults := [labels for labels in (first, second) if is_default(labels)]:
        unsure = may_count and not any(isinstance(labels, pd.RangeIndex) for labels in defaults)
        if same or (unsure and len(one) == len(other)):
            warn(
                f"{found}. One set counts from zero, as a default index does, so values are paired "
                "by position. If those numbers are labels, give both the same ones in one order. "
                "If not, drop the labels."
            )
    elif same and reorder and other.is_unique:
        return other.get_indexer(one)
    elif not same and len(one) == len(other) and excuse and excuse(one, other):
        warn(f"{found}. Values are paired by position. If that is meant, drop the labels.")
    else:
        remedy = "put them in one order" if same else "give both the same labels"
        raise DataError(f"{found}. Values are matched by position: {remedy}, or drop the labels.")
    return None


def lagged(one: pd.Index, other: pd.Index) -> bool:
    """Whether one run of labels is the other moved along, as a series is beside its own past."""
    for early, late in (one, other), (other, one):
        starts = np.flatnonzero(early == late[0])
        if len(starts) and starts[0] and early[starts[0] :].equals(late[: -starts[0]]):
            return True
    return False


def renamed(one: pd.Index, other: pd.Index) -> bool:
    """Whether every label that both have is in the same place in both."""
    return bool((one == other)[one.isin(other) | other.isin(one)].all())


def always(one: pd.Index, other: pd.Index) -> bool:
    """The excuse of two things that may have nothing to do with each other."""
    return True


class LabelledAxis:
    """The labels that several things have along one dimension. Each is paired with the rest."""

    def __init__(self, excuse: Excuse | None = None) -> None:
        self.labels: dict[str, AxisLabels] = {}
        """Each distinct set, by what first had it."""
        self._excuse = excuse

    def add(self, owner: str, labels: AxisLabels | None) -> None:
        """Unequal lengths are passed over, as they have an error of their own."""
        if labels is None or any(_equal(known, labels) for known in self.labels.values()):
            return
        for earlier, known in self.labels.items():
            if len(known) == len(labels):
                pair(f"{earlier} and of {owner}", known, labels, excuse=self._excuse)
        self.labels.setdefault(owner, labels)


def pair_dims(
    what: str, wanted: Sequence[str], own: Sequence[Hashable], reorder: bool = True
) -> tuple[Hashable, ...]:
    """An array's `own` dimensions, in the order of those that are `wanted`."""
    names, stored = [stored_name(str(dim)) for dim in own], stored_dims(wanted)
    differ = sum(stored_name(a) != b for a, b in zip(wanted, names, strict=False))
    # One name that differs, with all the others in their places, leaves nothing to guess.
    if len(own) != len(wanted) or (differ == 1 and set(names) != set(stored)):
        return tuple(own)
    order = pair(f"the dimensions of {what}", stored, names, reorder=reorder, excuse=renamed)
    return tuple(own) if order is None else tuple(own[place] for place in order)


def stored_dims(dims: Sequence[str]) -> tuple[str, ...]:
    """Dimensions as a result names them. xarray needs one that is repeated to be numbered."""
    unique = (f"{d}_{dims[:i].count(d) + 1}" if d in dims[:i] else d for i, d in enumerate(dims))
    return tuple(map(stored_name, unique))


def locate(labels: Iterable[object], among: Iterable[object]) -> Indices:
    """The place of each label `among` others, or −1 if it is not there."""
    known, wanted = list(map(as_label, among)), list(map(as_label, labels))
    places = {str(label): place for place, label in enumerate(known)}
    found = np.array([places.get(str(label), -1) for label in wanted], int)
    if (found < 0).any():
        places = {identity(label): place for place, label in enumerate(known)}
        found[found < 0] = [places.get(identity(wanted[k]), -1) for k in np.flatnonzero(found < 0)]
    return found


def is_default(labels: AxisLabels) -> bool:
    """Whether labels only count from zero."""
    if isinstance(labels, pd.RangeIndex):
        return labels.equals(pd.RangeIndex(len(labels)))
    whole = getattr(getattr(labels, "dtype", None), "kind", "O") in "iu"
    return whole and np.array_equal(plain_labels(labels), np.arange(len(labels)))


def _equal(first: AxisLabels, second: AxisLabels) -> bool:
    """A quick test for the usual case, in which both come from one source."""
    if isinstance(first, pd.Index) and isinstance(second, pd.Index):
        return first.dtype == second.dtype and first.equals(second)
    if isinstance(first, np.ndarray) and isinstance(second, np.ndarray):
        return first.dtype.kind == second.dtype.kind and np.array_equal(first, second)
    return False


def _comparable(one: Names, other: Names) -> tuple[pd.Index, pd.Index]:
    if one.dtype.kind == other.dtype.kind and one.dtype.kind in "iuM":
        return pd.Index(one.ravel()), pd.Index(other.ravel())
    return pd.Index(map(identity, one.flat)), pd.Index(map(identity, other.flat))
