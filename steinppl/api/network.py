"""Draw a parameter as a graph."""

import ast
import contextlib
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from steinppl.api.parameters import estimates
from steinppl.data.pairing import pair as pair_labels
from steinppl.errors import DataError
from steinppl.language.statements import stored_name
from steinppl.results.container import AnyResult, group
from steinppl.results.plots import Panels, text

if TYPE_CHECKING:
    import networkx as nx
    from matplotlib.axes import Axes

_SEPARATORS = ("–", "—", "~", "|", "<->", "--", ":", " - ", ",", "&", "*", "×")
"""What may stand between two names in a pair's label, from the least ambiguous to the most."""
_IN_NAMES = ("/", "-", "_", " ")
"""These are common in single names too, so they count only if some name is on both sides of one."""
_COLOURS = {1: "#0072B2", -1: "#D55E00", 0: "0.35"}
"""For positive and negative links, and for blocks. Colour-blind readers can tell them apart."""
_THINNEST, _THICKEST = 0.5, 5.0
"""The widths of links, in points."""
_FAINT = 0.2
"""The opacity of a link that its 95% interval does not tell from zero."""
_INCHES, _LEAST_INCHES = 1.5, 5.8
"""The side of the figure is the first times the root of the number of nodes, or else the second."""
_LOOSE = 1.0
"""Every two nodes have a spring of this strength over (nodes)^1.5, to keep separate parts near."""
_ITERATIONS = 300
"""Enough for a hundred nodes to come to rest."""


def plot_network(result: AnyResult, parameter: str) -> Panels:
    """Draw a parameter as a graph, with a link for each entry that is not zero.

    A link's width is in proportion to its size, and its colour gives its sign. It is faint if its
    95% interval holds zero. Strongly linked nodes are drawn near each other.

    Parameters
    ----------
    result
        A result of `fit`, by any engine.
    parameter
        The name of a parameter or a deterministic. It is a square matrix, whose diagonal is left
        out, or a vector whose labels are pairs, such as "a–b" or ("a", "b"). If it has further
        dimensions, as for two categories' levels, a link shows the length of that block.

    Returns
    -------
    numpy.ndarray
        Matplotlib axes, of shape (1,).

    Examples
    --------
    >>> @sp.model
    ... def ising():
    ...     x = sp.observed("x", support=sp.constraints.boolean)
    ...     sp.factor("pairs", sp.param("link", dims="pair") @ (x[1:] == x[:-1]))
    >>> x = (np.random.default_rng(0).random((200, 3)) < [0.5, 0.2, 0.2]).cumsum(1) % 2
    >>> result = sp.fit(ising, x, coords={"pair": ["a–b", "b–c"]})
    >>> [label.get_text() for label in sp.plot_network(result, "link")[0].texts]
    ['a', 'b', 'c']
    """
    import matplotlib.pyplot as plt

    posterior, name = group(result, "posterior"), stored_name(str(parameter))
    if name not in posterior.data_vars:
        known = ", ".join(map(repr, posterior.data_vars))
        raise DataError(f"The result has no parameter {parameter!r}. It has {known}.")
    graph = _graph(name, posterior[name], estimates(result)[name])
    side = max(_INCHES * np.sqrt(len(graph)), _LEAST_INCHES)
    ax = plt.subplots(figsize=(side, side), layout="constrained")[1]
    _draw(graph, ax)
    ax.set_title(text(name))
    return np.array([ax])


def _graph(name: str, draws: xr.DataArray, estimate: np.ndarray) -> "nx.Graph":
    """Each link has a `size`, a `sign`, and whether it is `clear` of zero."""
    import networkx as nx

    labels = [list(map(str, draws[dim].values)) for dim in draws.dims[2:]]
    graph, values = nx.Graph(), draws.values.reshape(-1, *estimate.shape)
    square = len(labels) > 1 and (labels[0] == labels[1] or not _pairs(labels[0]))
    if labels and not square and (pairs := _pairs(labels[0])):
        graph.add_nodes_from(node for pair in pairs for node in pair)
    elif estimate.ndim > 1 and estimate.shape[0] == estimate.shape[1]:
        rows, columns = (draws[dim].values for dim in draws.dims[2:4])
        order = pair_labels(f"the rows and columns of {name!r}", rows, columns, reorder=True)
        if order is not None:
            estimate, values = estimate[:, order], values[:, :, order]
        graph.add_nodes_from(labels[0])
        pairs = [(one, other) for one in labels[0] for other in labels[0]]
        estimate = estimate.reshape(-1, *estimate.shape[2:])
    else:
        raise DataError(
            f"The parameter {name!r}, of shape {estimate.shape}, is neither square nor labelled by "
            'pairs. Name its dimension in `dims`, and give `coords` labels such as "a–b".'
        )
    estimate = estimate.reshape(len(pairs), -1)
    used = [k for k in np.flatnonzero(estimate.any(1)) if pairs[k][0] != pairs[k][1]]
    low, high = np.quantile(values.reshape(-1, *estimate.shape)[:, used], [0.025, 0.975], 0)
    sizes = {pairs[k]: np.linalg.norm(estimate[k]) for k in used}
    signs = {pairs[k]: int(np.sign(estimate[k, 0])) * (estimate.shape[1] == 1) for k in used}
    for pair, clear in zip(sizes, ((low > 0) | (high < 0)).any(1), strict=True):
        back = pair[::-1] if pair[::-1] in sizes else pair
        if not np.isclose(sizes[back], sizes[pair]) or signs[back] != signs[pair]:
            raise DataError(
                f"The parameter {name!r} is neither symmetric nor triangular: its entries for "
                f"{pair[0]!r} and {pair[1]!r} differ. Report a symmetric one with sp.deterministic."
            )
        graph.add_edge(*pair, size=sizes[pair], sign=signs[pair], clear=clear)
    return graph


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


def _layout(graph: "nx.Graph") -> dict[str, np.ndarray]:
    """Fruchterman and Reingold's springs, from Kamada and Kawai's layout, which has few tangles."""
    import networkx as nx

    largest = max((size for *_, size in graph.edges(data="size")), default=1.0)
    springs = nx.complete_graph(graph)
    nx.set_edge_attributes(springs, _LOOSE / len(graph) ** 1.5, "weight")
    for one, other, link in graph.edges(data=True):
        springs[one][other]["weight"] += link["size"] / largest * (link["clear"] or _FAINT)
    near = dict(nx.shortest_path_length(graph))
    far = max(max(each.values()) for each in near.values()) + 1
    start = nx.kamada_kawai_layout(
        graph, {a: {b: near[a].get(b, far) for b in graph} for a in graph}
    )
    return nx.spring_layout(springs, pos=start, iterations=_ITERATIONS, seed=0)


def _draw(graph: "nx.Graph", ax: "Axes") -> None:
    import networkx as nx
    from matplotlib.lines import Line2D

    places, links = _layout(graph), sorted(graph.edges(data=True), key=lambda e: e[2]["size"])
    largest, keys = links[-1][2]["size"] if links else 1.0, {}
    for *_, link in links:
        word = {1: "positive", -1: "negative", 0: "length of the block"}[link["sign"]]
        keys[word] = Line2D([], [], color=_COLOURS[link["sign"]], linewidth=2)
        if not link["clear"]:
            keys["interval holds zero"] = Line2D([], [], color="0", alpha=_FAINT, linewidth=2)
    if links:
        nx.draw_networkx_edges(
            graph,
            places,
            [link[:2] for link in links],
            [max(_THICKEST * link["size"] / largest, _THINNEST) for *_, link in links],
            [_COLOURS[link["sign"]] for *_, link in links],
            alpha=[1.0 if link["clear"] else _FAINT for *_, link in links],
            ax=ax,
        )
        keys = dict(sorted(keys.items(), reverse=True))
        keys[f"size {largest:.2g}"] = Line2D([], [], color="0", linewidth=_THICKEST)
        ax.figure.legend(keys.values(), keys, loc="outside lower center", ncols=4, frameon=False)
    box = {"boxstyle": "round,pad=0.35", "facecolor": "white", "edgecolor": "0.5"}
    names = {node: text(node) for node in graph}
    nx.draw_networkx_labels(graph, places, names, font_size=9, bbox=box, ax=ax, clip_on=False)
    ax.update_datalim(list(places.values()))
    ax.margins(0.04)
    ax.autoscale_view()
    ax.set_axis_off()
