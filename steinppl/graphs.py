"""Ready-made graphs for a field, as arrays of edges."""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Int

from steinppl.errors import DataError

__all__ = ["chain", "lattice"]


def lattice(shape: int | Sequence[int], *, periodic: bool = False) -> Int[np.ndarray, "edges 2"]:
    """Join each site of a grid to the next one along every axis.

    The rows of the data must be in C order, as `grid.ravel()` gives them.

    Parameters
    ----------
    shape
        The number of sites along each axis. There may be any number of axes.
    periodic
        Whether the last site along an axis is joined to the first, which makes a torus. An axis of
        one or two sites gains no edge by that.

    Returns
    -------
    numpy.ndarray
        The edges, of shape (edges, 2), to give as `graph`. Each holds a site and then the next one.
        Those along the first axis come first.

    Examples
    --------
    >>> sp.graphs.lattice((2, 2)).tolist()
    [[0, 2], [1, 3], [0, 1], [2, 3]]
    """
    sizes = np.atleast_1d(np.asarray(shape, object)).tolist()
    whole = all(isinstance(n, int | np.integer) and not isinstance(n, bool) for n in sizes)
    if not (sizes and whole and min(sizes) >= 1):
        raise DataError(f"The graph's size is {shape!r}. Give whole numbers of at least 1.")
    sites, edges = np.arange(math.prod(sizes)).reshape(sizes), []
    for axis, size in enumerate(sizes):
        pairs = np.stack([sites, np.roll(sites, -1, axis)], -1)
        edges.append(pairs.take(range(size - (not periodic or size <= 2)), axis).reshape(-1, 2))
    return np.concatenate(edges)


def chain(n: int) -> Int[np.ndarray, "edges 2"]:
    """Join each row to the next one, as in a Markov chain.

    Parameters
    ----------
    n
        The number of rows.

    Returns
    -------
    numpy.ndarray
        The edges, of shape (n − 1, 2), to give as `graph`. A row's neighbour is the next row.

    Examples
    --------
    >>> sp.graphs.chain(3).tolist()
    [[0, 1], [1, 2]]
    """
    return lattice([n])
