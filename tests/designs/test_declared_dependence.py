"""Clusters, lags and graphs that do not say what they seem to."""

import warnings

import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pytest

import steinppl as sp
from tests.data.test_labels import agreements, field
from tests.helpers import identity, mean

ROWS = 120
X = np.random.default_rng(0).normal(size=ROWS)
DAYS = pd.date_range("2020-01-01", periods=ROWS)
ORDER = np.random.default_rng(1).permutation(ROWS)


def doubts(data, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        sp.fit(mean, data, sp.DLE(identity), draws=1, chains=1, **options)
    return " ".join(str(each.message) for each in caught)


def frame(index=None, **columns):
    return pd.DataFrame({"x": X, **{name: list(v) for name, v in columns.items()}}, index)


DATED = {
    "index": frame,
    "periods": lambda days: frame(days.to_period("D")),
    "time zone": lambda days: frame(days.tz_localize("Asia/Tokyo")),
    "durations": lambda days: frame(days - DAYS[0]),
    "numbers": lambda days: frame((days - DAYS[0]).days),
    "MultiIndex": lambda days: frame(pd.MultiIndex.from_arrays([["a"] * ROWS, days])),
    "xarray": lambda days: frame(days).to_xarray(),
    "series": lambda days: pd.Series(X, days),
    "column": lambda days: frame(day=days, number=range(ROWS)),
    "text": lambda days: frame(day=days.strftime("%Y-%m-%d")),
    "slashes": lambda days: frame(day=days.strftime("%Y/%m/%d")),
    "day first": lambda days: frame(day=days.strftime("%d.%m.%Y")),
    "month first": lambda days: frame(day=days.strftime("%m/%d/%Y")),
    "Polars": lambda days: pl.DataFrame({"x": X, "day": list(days.date)}),
    "dict": lambda days: {"x": X, "day": list(days.date), "note": None},
}


@pytest.mark.parametrize("form", DATED)
def test_dates_out_of_order_are_doubted_under_lags(form):
    assert "out of order" in doubts(DATED[form](DAYS[ORDER]), lags=2)
    for harmless in DAYS[::-1], DAYS[np.arange(ROWS) // 2]:
        assert "out of order" not in doubts(DATED[form](harmless), lags=2)


@pytest.mark.parametrize(
    ("data", "doubted"),
    [
        (frame(DAYS[np.arange(ROWS) % 60]), True),
        (frame(day=[None, *DAYS[ORDER].date[1:]]), True),
        (frame(day=[None, *DAYS.date[1:]]), False),
        (frame(ORDER, day=DAYS), False),
        (frame(ORDER, year=range(1900, 1900 + ROWS)), False),
        (frame(DAYS, born=DAYS[ORDER]), False),
        (frame(np.arange(ROWS) % 60), False),
        (frame(pd.MultiIndex.from_product([range(2000, 2030), range(4)])), False),
    ],
    ids=["panel", "gap", "sorted gap", "by day", "by year", "other dates", "joined", "quarters"],
)
def test_the_best_evidence_of_order_decides(data, doubted):
    assert ("out of order" in doubts(data, lags=2)) == doubted


@pytest.mark.parametrize(
    ("clusters", "weights", "doubted"),
    [
        (np.arange(ROWS), None, True),
        (np.maximum(np.arange(ROWS), 3), None, True),
        (np.arange(ROWS) // 2, np.arange(ROWS) % 2, True),
        (np.arange(ROWS) // 2, None, False),
        (np.arange(ROWS), np.full(ROWS, 3), False),
    ],
)
def test_clusters_of_one_row_are_doubted(clusters, weights, doubted):
    assert ("only one row" in doubts(X, clusters=clusters, weights=weights)) == doubted


def test_a_two_way_graph_is_doubted():
    graph, y = nx.path_graph(6), [0, 0, 1, 1, 1, 0]
    with pytest.warns(sp.FitWarning, match="counted twice"):
        found = sp.log_density(field, y, {"eta": 1.0}, graph=graph.to_directed())
    assert found.sum() == 2 * agreements(graph, y)
    one_way = nx.DiGraph([*graph.edges, (1, 0)])
    assert sp.log_density(field, y, {"eta": 1.0}, graph=one_way).sum() == agreements(one_way, y)
