"""Draw a parameter as a graph."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import xarray as xr

from steinppl.api.parameters import estimates
from steinppl.data.spelling import listed
from steinppl.errors import DataError
from steinppl.language.statements import stored_name
from steinppl.reports.links import NetworkLinks
from steinppl.results.container import AnyResult, group, is_result
from steinppl.results.plots import Panels, text
from steinppl.results.tables import check_fits

if TYPE_CHECKING:
    import networkx as nx
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_COLOURS = {1: "#0072B2", -1: "#D55E00", 0: "0.35"}
"""For positive and negative links, and for blocks. Colour-blind readers can tell them apart."""
_THINNEST, _THICKEST = 0.5, 5.0
"""The widths of links, in points."""
_FAINT = 0.2
"""The opacity of a link that its 95% interval does not tell from zero."""
_INCHES, _LEAST_INCHES = 1.5, 5.8
"""The side of the figure is the first times the root of the number of nodes, or else the second."""
_COLUMNS = 3
"""The most networks side by side."""
_LOOSE = 1.0
"""Every two nodes have a spring of this strength over (nodes)^1.5, to keep separate parts near."""
_ITERATIONS = 300
"""Enough for a hundred nodes to come to rest."""


def plot_network(
    result: AnyResult | Mapping[str, AnyResult],
    parameter: str,
    *,
    groups: Mapping[Any, Any] | None = None,
) -> Panels:
    """Draw a parameter as a graph, with a link for each entry that is not zero.

    A link's width is in proportion to its size, and its colour gives its sign. It is faint if its
    95% interval holds zero. Strongly linked nodes are drawn near each other.

    Parameters
    ----------
    result
        A result of `fit`, by any engine. A dict of them by name is drawn side by side, with one
        layout and one scale of widths.
    parameter
        The name of a parameter or a deterministic. It is a square matrix, whose diagonal is left
        out, or a vector whose labels are pairs, such as "a–b" or ("a", "b"). If it has further
        dimensions, as for two categories' levels, a link shows the length of that block.
    groups
        A dict with each node's group, or with each group's list of nodes. Each group has a colour.

    Returns
    -------
    numpy.ndarray
        Matplotlib axes, with one for each fit.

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

    fits = (
        {stored_name(str(parameter)): result}
        if is_result(result)
        else check_fits(cast(Any, result))
    )
    graphs = {title: _graph(fit, parameter) for title, fit in fits.items()}
    merged = _merged(list(graphs.values()))
    side, columns = max(_INCHES * np.sqrt(len(merged)), _LEAST_INCHES), min(len(fits), _COLUMNS)
    rows, colours = -(-len(fits) // columns), _node_colours(list(merged), groups)
    figure = plt.figure(figsize=(side * columns, side * rows), layout="constrained")
    axes = np.array([figure.add_subplot(rows, columns, 1 + k) for k in range(len(fits))])
    places, links = (
        _layout(merged),
        [link for g in graphs.values() for *_, link in g.edges(data=True)],
    )
    largest = max((link["size"] for link in links), default=1.0)
    for ax, (title, graph) in zip(axes, graphs.items(), strict=True):
        _draw(graph, ax, places, largest, {node: colour for node, (_, colour) in colours.items()})
        ax.set_title(text(title))
    _legend(figure, links, largest, dict(colours.values()))
    return axes


def find_links(result: AnyResult, parameter: str) -> tuple[xr.DataArray, np.ndarray, NetworkLinks]:
    """A parameter's draws, its estimate, and where its links are."""
    posterior, name = group(result, "posterior"), stored_name(str(parameter))
    if name not in posterior.data_vars:
        known = ", ".join(map(repr, posterior.data_vars))
        raise DataError(f"The result has no parameter {parameter!r}. It has {known}.")
    estimate = estimates(result)[name]
    return posterior[name], estimate, NetworkLinks.of(posterior[name], estimate)


def _graph(result: AnyResult, parameter: str) -> "nx.Graph":
    """Each link has a `size`, a `sign`, and whether it is `clear` of zero."""
    import networkx as nx

    (draws, estimate, links), graph = find_links(result, parameter), nx.Graph()
    graph.add_nodes_from(links.nodes)
    values = estimate.ravel()[links.entries]
    used = np.flatnonzero(values.any(1))
    drawn = draws.values.reshape(-1, estimate.size)[:, links.entries[used]]
    low, high = np.quantile(drawn, [0.025, 0.975], 0)
    for k, clear in zip(used, ((low > 0) | (high < 0)).any(1), strict=True):
        sign = int(np.sign(values[k, 0])) * (values.shape[1] == 1)
        graph.add_edge(*links.pairs[k], size=np.linalg.norm(values[k]), sign=sign, clear=clear)
    return graph


def _merged(graphs: list["nx.Graph"]) -> "nx.Graph":
    """All the nodes, and each link as it is where it is strongest."""
    import networkx as nx

    merged = nx.Graph()
    merged.add_nodes_from(node for graph in graphs for node in graph)
    links = (link for graph in graphs for link in graph.edges(data=True))
    merged.add_edges_from(sorted(links, key=lambda link: link[2]["size"]))
    return merged


def _node_colours(nodes: list[str], groups: Mapping[Any, Any] | None) -> dict[str, tuple[str, Any]]:
    """The group and the colour of each node that has one."""
    from matplotlib import colormaps

    if not (groups is None or hasattr(groups, "items")):
        raise DataError(f"`groups` is {groups!r}. Give a dict with each node's group.")
    owner: dict[str, str] = {}
    for key, value in () if groups is None else groups.items():
        owner |= (
            dict.fromkeys(map(str, value), str(key)) if np.ndim(value) else {str(key): str(value)}
        )
    if unknown := owner.keys() - set(nodes):
        raise DataError(f"`groups` names {listed(sorted(unknown))}. The nodes are {listed(nodes)}.")
    names, pale = list(dict.fromkeys(owner.values())), colormaps["Set3"]
    if len(names) > pale.N:
        raise DataError(
            f"There are {len(names)} groups. Over {pale.N} colours cannot be told apart."
        )
    return {node: (name, pale(names.index(name))) for node, name in owner.items()}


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


def _draw(
    graph: "nx.Graph",
    ax: "Axes",
    places: dict[str, np.ndarray],
    largest: float,
    colours: dict[str, Any],
) -> None:
    import networkx as nx

    if links := sorted(graph.edges(data=True), key=lambda link: link[2]["size"]):
        nx.draw_networkx_edges(
            graph,
            places,
            [link[:2] for link in links],
            [max(_THICKEST * link["size"] / largest, _THINNEST) for *_, link in links],
            [_COLOURS[link["sign"]] for *_, link in links],
            alpha=[1.0 if link["clear"] else _FAINT for *_, link in links],
            ax=ax,
        )
    for node in graph:
        box = {
            "boxstyle": "round,pad=0.35",
            "facecolor": colours.get(node, "white"),
            "edgecolor": "0.5",
        }
        nx.draw_networkx_labels(
            graph, places, {node: text(node)}, 9, bbox=box, ax=ax, clip_on=False
        )
    ax.update_datalim(list(places.values()))
    ax.margins(0.04)
    ax.autoscale_view()
    ax.set_axis_off()


def _legend(
    figure: "Figure", links: list[dict[str, Any]], largest: float, groups: dict[str, Any]
) -> None:
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    keys = {}
    for link in links:
        word = {1: "positive", -1: "negative", 0: "length of the block"}[link["sign"]]
        keys[word] = Line2D([], [], color=_COLOURS[link["sign"]], linewidth=2)
        if not link["clear"]:
            keys["interval holds zero"] = Line2D([], [], color="0", alpha=_FAINT, linewidth=2)
    if keys := dict(sorted(keys.items(), reverse=True)):
        keys[f"size {largest:.2g}"] = Line2D([], [], color="0", linewidth=_THICKEST)
        figure.legend(keys.values(), keys, loc="outside lower center", ncols=4, frameon=False)
    if groups:
        patches = [Patch(facecolor=colour, edgecolor="0.5") for colour in groups.values()]
        figure.legend(
            patches, list(map(text, groups)), loc="outside upper center", ncols=5, frameon=False
        )
