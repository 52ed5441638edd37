"""A table's cells, and that names stay text in each format."""

import re
import shutil
import subprocess
from xml.etree import ElementTree

import numpy as np
import pytest

import steinppl as sp
from tests.helpers import mean, regression, regression_data

NAMES = ["[50% _&#$\\ {a}~^", "<b>|*λ*--`"]


@pytest.fixture(scope="module")
def fits():
    rng = np.random.default_rng(0)
    first = sp.fit(regression, regression_data(rng), coords={"predictor": NAMES})
    second = sp.fit(
        mean(), rng.normal(-3, size=1200), sp.ScoreMatching(), clusters=np.arange(1200) // 4
    )
    return dict(zip(NAMES, (first, second), strict=True))


def test_cells_have_the_digits_that_their_errors_allow(fits):
    frame, fit = sp.table(fits).to_dataframe(), fits[NAMES[1]]["fit"]
    assert frame.loc["mu"].tolist() == [
        "",
        f"{fit.estimate.item():.3f} ({fit.std_error.item():.3f})",
    ]
    assert frame.loc[["n", "Clusters", "Engine"]].to_numpy().tolist() == [
        ["200", "1,200"],
        ["", "300"],
        ["DLE", "ScoreMatching"],
    ]
    test = fits[NAMES[0]]["fit"]
    expected = f"{test.gof_statistic.item():.1f} ({test.gof_df.item()})"
    assert frame.loc["Test of fit, χ² (df)"].tolist() == [expected, ""]


def test_rows_are_chosen_renamed_and_given_intervals(fits):
    options = {"intervals": True, "prob": 0.8, "digits": 1}
    frame = sp.table(
        fits, parameters=["mu", "sigma"], rename={"mu": "Mean"}, **options
    ).to_dataframe()
    row = sp.summary(fits[NAMES[0]], prob=0.8).to_dataframe().loc["sigma"]
    assert frame.index[:3].tolist() == ["Mean", "sigma", "n"]
    assert frame.loc["sigma", NAMES[0]] == f"{row.estimate:.1f} [{row.lower:.1f}, {row.upper:.1f}]"


@pytest.mark.parametrize(
    "options",
    [
        {"parameters": ["nu"]},
        {"rename": {"nu": "a"}},
        {"rename": {"sigma": "variance"}},
        {"digits": -1},
    ],
)
def test_a_wrong_option_is_refused(fits, options):
    with pytest.raises(sp.DataError, match=r"'nu'|renamed|digits"):
        sp.table(fits, **options)


def test_names_stay_text_in_html_and_markdown(fits):
    head = ElementTree.fromstring(sp.table(fits).to_html()).find("thead/tr")
    assert [cell.text for cell in head][1:] == NAMES
    lines = sp.table(fits).to_markdown().splitlines()[:-2]
    assert {len(re.split(r"(?<!\\)\|", line)) for line in lines} == {5}
    assert r"&lt;b&gt;\|\*λ\*--\`" in lines[0]


def test_names_stay_text_in_latex(fits):
    head = sp.table(fits).to_latex().splitlines()[2]
    assert r"{}[50\% \_\&\#\$\textbackslash{} \{a\}\textasciitilde{}" in head
    assert head.isascii()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="It needs LaTeX.")
def test_the_latex_compiles(fits, tmp_path):
    body = sp.table(fits, intervals=True).to_latex()
    (tmp_path / "t.tex").write_text(
        rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}"
    )
    subprocess.run(["pdflatex", "-halt-on-error", "t.tex"], cwd=tmp_path, check=True, input=b"")
    assert (tmp_path / "t.pdf").stat().st_size
