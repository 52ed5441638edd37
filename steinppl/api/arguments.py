"""The types of the arguments that several public functions share.

A dict's values are typed as `object`, because that is what a type checker infers for a dict that
mixes lists, arrays and frames. They are checked when the function is called.
"""

from collections.abc import Mapping
from typing import TypeAlias

from numpy.typing import ArrayLike

from steinppl.results.container import AnyResult

Weights: TypeAlias = ArrayLike | str
"""How often each row occurred: an array of shape (rows,), or the name of a column of the data."""

ClusterLabels: TypeAlias = object
"""Each row's cluster: an array, a list or a series of labels, or the name of a column."""

Params: TypeAlias = Mapping[str, object] | AnyResult
"""The parameters' values: a dict of numbers or arrays by name, or a fit, whose estimate is used."""

Coords: TypeAlias = Mapping[str, object]
"""A list or an array of labels for each named dimension, such as `{"item": ["a", "b"]}`."""

Graph: TypeAlias = object
"""Edges: an array of shape (edges, 2), a sparse matrix, a NetworkX graph, or a dict of these."""
