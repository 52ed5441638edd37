"""Graphs as they are given, and mistakes in them or in a field's model."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import steinppl as sp
from gallery.benchmarks.field_cases import ising
from tests.helpers import mean

Y = {"y": np.array([0, 1, 1, 0, 1, 1])}
CHAIN = sp.graphs.chain(6)


@sp.model
def pair(function):
    y = sp.observed("y", support=sp.constraints.boolean)
    sp.factor("pair", sp.param("coupling") * function(y))


ordered = pair(lambda y: y * (1 - sp.neighbor("y")))


def total(model, graph, data=Y):
    return sp.log_density(model, data, {"coupling": 1.0}, graph=graph).sum().item()


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("shape", [(5,), (3, 4), (2, 3), (1, 4), (3, 2, 4)])
def test_a_lattice_has_the_edges_of_networkx(shape, periodic):
    graph = nx.grid_graph(shape[::-1], periodic)
    graph = nx.convert_node_labels_to_integers(graph, ordering="sorted")
    expected = sorted(sorted(edge) for edge in graph.edges if edge[0] != edge[1])
    assert sorted(np.sort(sp.graphs.lattice(shape, periodic=periodic)).tolist()) == expected


@pytest.mark.parametrize("shape", [0, (3, -1), (2.5, 3), (), "3"])
def test_a_lattice_needs_whole_sizes(shape):
    with pytest.raises(sp.DataError, match="whole numbers"):
        sp.graphs.lattice(shape)


def test_an_array_and_a_directed_graph_keep_their_direction():
    assert total(ordered, CHAIN) == total(ordered, nx.DiGraph(CHAIN.tolist())) == 1
    assert total(ordered, CHAIN[:, ::-1]) == 2


def test_a_lattice_has_no_direction_that_a_factor_should_rely_on():
    edges = sp.graphs.lattice((2, 3))
    with pytest.warns(sp.FitWarning, match="not symmetric"):
        assert total(ordered, edges) == total(ordered, nx.DiGraph(edges.tolist())) == 0
    assert total(ising(), nx.path_graph(6).edges) == -1


def test_nodes_may_be_the_labels_of_the_rows():
    frame = pd.DataFrame(Y, list("abcdef"))
    assert total(ordered, nx.DiGraph(["fa", "ca", "ab"]), frame) == 2
    with pytest.raises(sp.DataError, match="positions or their labels"):
        total(ising(), nx.path_graph(6), pd.DataFrame(Y, [5, 0, 1, 2, 3, 4]))


def test_edges_in_both_directions_count_once_and_weights_are_noticed():
    with pytest.warns(sp.FitWarning, match="counted once"):
        assert total(ising(), np.r_[CHAIN, CHAIN[:, ::-1]]) == -1
    with pytest.warns(sp.FitWarning, match="weights on its edges"):
        assert total(ising(), nx.Graph([(0, 1, {"weight": 2.0})])) == -1


@pytest.mark.parametrize(
    ("graph", "message"),
    [
        ([[0, 6]], r"out of range, such as \(0, 6\)"),
        ([[-1, 2]], "out of range"),
        ([[0, 1], [2, 2]], r"self-loops, such as \(2, 2\)"),
        (sparse.eye_array(6), "self-loops"),
        ([[0, 1], [0, 1]], "repeated edges"),
        (nx.MultiGraph([(0, 1), (1, 0)]), "repeated edges"),
        ([], "empty"),
        (nx.empty_graph(6), "empty"),
        (sparse.csr_array((6, 6)), "empty"),
        (sparse.eye_array(5, k=1), "there are 6 rows"),
        (0.5 * sparse.eye_array(6, k=1), "the entry 0.5"),
        (np.eye(6, k=1), "adjacency matrix"),
        ([[0, 1.5]], "whole numbers"),
        ("lattice", "NetworkX graph"),
        (nx.grid_2d_graph(2, 3), "convert_node_labels_to_integers"),
        (None, "no graph is given"),
        ({"a": CHAIN, "b": CHAIN}, "a graph with no name"),
    ],
)
def test_a_bad_graph_is_refused(graph, message):
    with pytest.raises((sp.DataError, sp.ModelError), match=message):
        sp.fit(ising(), Y, graph=graph)


@pytest.mark.parametrize(
    ("model", "graph", "message"),
    [
        (pair(lambda y: y), CHAIN, "never uses it"),
        (pair(lambda y: y * sp.neighbor("y", graph="a")), {"a": CHAIN, "b": CHAIN}, "graph 'b'"),
        (pair(lambda y: y * sp.neighbor("y", graph="a")), CHAIN, "has no name"),
        (pair(lambda y: y * sp.neighbor("x")), CHAIN, "has not declared"),
        (pair(lambda y: (sp.neighbor("y"), y)[1]), CHAIN, r"depends on neighbor\(y\)"),
        (pair(lambda y: sp.neighbor("y") * sp.neighbor("y", graph="a")), CHAIN, "for each"),
        (ordered, nx.path_graph(6), "not symmetric"),
        (ordered, nx.adjacency_matrix(nx.path_graph(6)), "not symmetric"),
    ],
)
def test_a_model_that_does_not_suit_its_graph_is_refused(model, graph, message):
    with pytest.raises(sp.ModelError, match=message):
        sp.fit(model, Y, graph=graph)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"weights": np.ones(6)}, "no frequency"),
        ({"clusters": np.arange(6)}, "Leave out `clusters`"),
        ({"engine": sp.BayesianDLE()}, "needs independent rows"),
        ({"engine": sp.SparseDLE("coupling")}, "needs independent rows"),
        ({"engine": sp.MLE("quadrature")}, "only from importance"),
        ({"data": {"y": [0, 1, np.nan, 0, 1, 1]}, "missing": "drop"}, "missing values"),
    ],
)
def test_what_has_no_meaning_for_a_field_is_refused(arguments, message):
    with pytest.raises((sp.DataError, sp.ModelError), match=message):
        sp.fit(ising(), **{"data": Y, "graph": CHAIN, **arguments})


def test_a_field_has_no_rows_to_leave_out_and_no_density_ratio(rng):
    data, graph = {"y": rng.integers(2, size=100)}, sp.graphs.chain(100)
    result = sp.fit(ising(), data, graph=graph)
    for call in (
        lambda: sp.log_likelihood(ising(), result),
        lambda: sp.density_ratio(ising(), data, result),
        lambda: sp.select_model({"ising": ising()}, data, {"auto": None}, graph=graph),
    ):
        with pytest.raises(sp.ModelError, match="no meaning for a field"):
            call()
    with pytest.raises(sp.ModelError, match="never uses it"):
        sp.simulate(mean(), {"mu": 0.0}, 100, graph=graph)
