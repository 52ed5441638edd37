"""A parameter read as the links of a network."""

import ast
import contextlib
from typing import NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Int

from steinppl.arrays import Indices
from steinppl.data.pairing import pair as pair_labels
from steinppl.errors import DataError

_SEPARATORS = ("–", "—", "~", "|", "<->", "--", ":", " - ", ",", "&", "*", "×")
"""What may stand between two names in a pair's label, from the least ambiguous to the most."""
_IN_NAMES = ("/", "-", "_", " ")
"""These are common in single names too, so they count only if some name is on both sides of one."""


class NetworkLinks(NamedTuple):
    nodes: list[str]
    pairs: list[tuple[str, ...]]
    """Each pair of different nodes, once."""
    entries: Int[np.ndarray, "pairs block"]
    """Where its link is in the flattened parameter. Two categories have a block of entries."""

    @classmethod
    def of(cls, draws: xr.DataArray, estimate: np.ndarray) -> "NetworkLinks":
        name, labels = draws.name, [list(map(str, draws[dim].values)) for dim in draws.dims[2:]]
        entries = np.arange(estimate.size).reshape(estimate.shape)
        square = len(labels) > 1 and (labels[0] == labels[1] or not _pairs(labels[0]))
        if labels and not square and (pairs := _pairs(labels[0])):
            nodes = list(dict.fromkeys(node for pair in pairs for node in pair))
        elif estimate.ndim > 1 and estimate.shape[0] == estimate.shape[1]:
            rows, columns = (draws[dim].values for dim in draws.dims[2:4])
            order = pair_labels(f"the rows and columns of {name!r}", rows, columns, reorder=True)
            entries, nodes = entries if order is None else entries[:, order], labels[0]
            pairs = [(one, other) for one in nodes for other in nodes]
        else:
            raise DataError(
                f"The parameter {name!r}, of shape {estimate.shape}, is neither square nor "
                "labelled by pairs. Name its dimension in `dims`, and give `coords` labels such as "
                '"a–b".'
            )
        found: dict[frozenset[str], tuple[tuple[str, ...], Indices]] = {}
        values, spread = estimate.ravel(), np.ptp(draws.values, axis=(0, 1)).ravel()
        for pair, own in zip(pairs, entries.reshape(len(pairs), -1), strict=True):
            if pair[0] == pair[1]:
                continue
            other = found.setdefault(frozenset(pair), (pair, own))[1]
            if not (values[other].any() or spread[other].any()):  # The other triangle is empty.
                found[frozenset(pair)] = pair, own
            elif values[own].any() and not np.allclose(
                np.sort(values[own]), np.sort(values[other])
            ):
                raise DataError(
                    f"The parameter {name!r} is neither symmetric nor triangular: its entries for "
                    f"{pair[0]!r} and {pair[1]!r} differ. Report a symmetric one with "
                    "sp.deterministic."
                )
        places = np.array([own for _, own in found.values()], int).reshape(
            len(found), estimate.size // len(pairs)
        )
        return cls(nodes, [pair for pair, _ in found.values()], places)

    def touching(self, node: str) -> Int[np.ndarray, "links block"]:
        return self.entries[[node in pair for pair in self.pairs]]


def _pairs(labels: list[str]) -> list[tuple[str, ...]] | None:
    """The two names in each label, if all the labels are written in one way."""
    ways = [[label.split(mark) for label in labels] for mark in _SEPARATORS]
    for split in ([label.split(mark) for label in labels] for mark in _IN_NAMES):
        ways += [split] if {names[0] for names in split} & {names[-1] for names in split} else []
    with contextlib.suppress(ValueError, SyntaxError, TypeError):  # A tuple is stored as its text.
        ways.insert(0, [list(map(str, ast.literal_eval(label))) for label in labels])
    for split in ways:
        pairs = [tuple(name.strip() for name in names) for names in split]
        if all(len(pair) == 2 and all(pair) for pair in pairs):
            return pairs
    return None
