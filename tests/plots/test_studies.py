"""The plot of a study draws the table's numbers, and averages none of them."""

import io
import itertools

import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from residax import plots

ROWS = list(itertools.product([1000, 10, 100], ["normal", r"_$\t$"], [0.5], ["size", "coef[0]", "coef[1]"]))
TABLE = pd.DataFrame(ROWS, columns=["n", "law", "rho", "measure"]).assign(
    mean=np.arange(18.0), mcse=np.linspace(0.1, 0.2, 18), sd=1.0, n_valid=100
)


def drawn(table, *arguments, **options):
    ax = Figure().subplots()
    plots.study(table, *arguments, ax=ax, **options).savefig(io.BytesIO(), format="svg")
    return ax


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.parametrize("library", [pd.DataFrame, pl.from_pandas, lambda table: table.to_dict("list")])
def test_lines_bands_and_the_nominal_level(library):
    ax = drawn(library(TABLE), "size", "n", "law", nominal=0.05)
    assert legend(ax) == ["law = normal", r"law = _$\t$"]
    assert (ax.get_xscale(), ax.get_xlabel(), ax.get_ylabel()) == ("log", "n", "size")
    assert ax.lines[2].get_ydata()[0] == 0.05
    for line, band, law in zip(ax.lines[:2], ax.collections, TABLE["law"].unique(), strict=True):
        rows = TABLE[(TABLE["law"] == law) & (TABLE["measure"] == "size")].sort_values("n")
        assert_allclose(line.get_xydata(), rows[["n", "mean"]])
        edges = np.r_[rows["mean"] - 2 * rows["mcse"], rows["mean"] + 2 * rows["mcse"]]
        assert_allclose(np.unique(band.get_paths()[0].vertices[:, 1]), np.sort(edges))


def test_whatever_else_varies_gets_lines_of_its_own():
    assert legend(drawn(TABLE, "coef"))[:2] == ["law = normal, coef[0]", "law = normal, coef[1]"]
    assert len(drawn(TABLE).lines) == 6
    tied = TABLE[TABLE["law"] == "normal"].assign(rho=lambda table: 1 / table["n"])
    assert len(drawn(tied, "size", "n").lines) == 1


def test_each_line_may_have_its_own_places_and_the_table_more_columns():
    table = TABLE[TABLE["measure"] == "size"].assign(n=[10, 20, 30, 11, 21, 31], law=list("aaabbb"))
    assert legend(drawn(table, x="n")) == ["law = a", "law = b"]
    both = pd.concat(table.assign(method=name, upper=table["mean"] + k) for k, name in enumerate("uv"))
    assert legend(drawn(both, by="method"))[:2] == ["method = u, law = a", "method = u, law = b"]


def test_the_users_own_lines_stay_out_of_the_legend():
    ax = Figure().subplots()
    ax.axhline(0.5, color="red")
    plots.study(TABLE, "size", ax=ax)
    assert [line.get_color() for line in ax.get_legend().get_lines()] == [line.get_color() for line in ax.lines[1:]]


def test_levels_with_no_order_are_not_joined():
    ax = drawn(TABLE, "size", "law")
    assert [text.get_text() for text in ax.get_xticklabels()] == ["normal", r"_$\t$"]
    assert {line.get_linestyle() for line in ax.lines} == {"None"}
    assert len({line.get_xdata()[0] for line in ax.lines}) == 3


METHODS = pd.DataFrame(
    itertools.product([10, 20, 40], [0.0, 0.5], ["OLS", "$WLS$"], ["bias", "coverage", "rejection"]),
    columns=["n", "rho", "method", "measure"],
).assign(value=np.linspace(0, 1, 36), mcse=0.01, n_valid=100)


def panels(table, *arguments, **options):
    figure = plots.study(table, *arguments, **options)
    figure.savefig(io.BytesIO(), format="svg")
    pyplot.close(figure)
    return figure


def test_methods_are_lines_and_all_else_gets_panels():
    figure = panels(METHODS, nominal=0.05)
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["OLS", "$WLS$"]
    cells = itertools.product(["bias", "coverage", "rejection"], [0.0, 0.5])
    for ax, (measure, rho) in zip(figure.axes, cells, strict=True):
        assert (ax.get_ylabel(), ax.get_title("left"), ax.get_xlabel()) == (measure, f"rho = {rho:g}", "n")
        rows = METHODS[(METHODS["measure"] == measure) & (METHODS["rho"] == rho)]
        for line, method in zip(ax.lines, ["OLS", "$WLS$"], strict=False):
            assert_allclose(line.get_xydata(), rows[rows["method"] == method][["n", "value"]])
        assert [line.get_ydata()[0] for line in ax.lines[2:]] == {"coverage": [0.95], "rejection": [0.05]}.get(
            measure, []
        )
    assert figure.axes[0].get_ylim() == figure.axes[1].get_ylim() != figure.axes[2].get_ylim()
    assert [len(ax.lines) for ax in panels(METHODS, "bias", by="rho").axes] == [4]
    assert [len(ax.lines) for ax in panels(METHODS, "bias", panels="method").axes] == [2, 2]


def test_a_guide_suits_its_measure_and_a_scale_its_panels():
    assert panels(METHODS, "coverage", nominal=0.05).axes[0].lines[2].get_ydata()[0] == 0.95
    assert panels(METHODS, "rejection", nominal=0.8).axes[0].lines[2].get_ydata()[0] == 0.8
    assert [len(ax.lines) for ax in panels(METHODS, ["bias", "coverage"], panels="rho", nominal=0.95).axes] == [
        2,
        2,
        3,
        3,
    ]
    uneven = METHODS.assign(value=np.where(METHODS["rho"], 1000, 1), n=METHODS["n"] * (1 + METHODS["rho"]))
    first, second = panels(uneven.assign(added=uneven.index % 5), "bias", x="n").axes
    assert first.get_xlim() == second.get_xlim() and first.get_ylim()[1] < 2


def test_with_one_condition_the_methods_are_side_by_side():
    table = METHODS[(METHODS["n"] == 10) & (METHODS["rho"] == 0)].copy()
    table.loc[table.index[0], "value"] = np.inf
    first, *others = panels(table).axes
    assert len(others) == 2 and [text.get_text() for text in first.get_xticklabels()] == ["OLS", "$WLS$"]
    assert "Infinite" in first.texts[0].get_text() and not others[0].texts


def test_a_studys_measures_share_a_panel_if_they_are_rates_or_were_named():
    rates = TABLE.assign(mean=0.5, sd=(0.25 * 100 / 99) ** 0.5)
    assert [len(ax.lines) for ax in panels(rates).axes] == [6]
    assert [len(ax.lines) for ax in panels(TABLE, ["size", "coef"]).axes] == [6]
    assert [len(ax.lines) for ax in panels(TABLE).axes] == [2] * 3
    many = pd.concat(rates.assign(rho=rho) for rho in range(4))
    assert [len(ax.lines) for ax in panels(many, x="n").axes] == [3] * 8


@pytest.mark.parametrize("table", [TABLE, METHODS], ids=["study", "performance"])
def test_a_frames_index_is_no_condition(table):
    one = table[table["measure"] == table["measure"][0]]
    stored = pd.read_csv(io.StringIO(table.to_csv()))
    for changed in (table.reset_index(names="row"), one.reset_index(), stored, pl.from_pandas(one).with_row_index()):
        assert drawn(changed, table["measure"][0]).get_xlabel() == "n"


def test_lambdas_and_labels():
    table = TABLE[TABLE["measure"] == "size"]
    laws = dict(zip(table["law"].unique(), [lambda: 0, lambda: 1], strict=True))
    assert legend(drawn(table.assign(law=[laws[law] for law in table["law"]]))) == [
        "law = <lambda> 1",
        "law = <lambda> 2",
    ]
    table.insert(0, "scenario", list("abcdef"))
    assert len(drawn(table).lines) == 1 and len(drawn(table, x="n").lines) == 2


@pytest.mark.parametrize(
    ("table", "options", "error", "message"),
    [
        (TABLE.drop(columns="mcse"), {}, TypeError, "summary=True"),
        (TABLE, {"measure": "sise"}, ValueError, "'sise'.*'size'"),
        (TABLE, {"x": "m"}, ValueError, "'n', 'law', 'rho'"),
        (TABLE, {"x": "n", "by": "n"}, ValueError, "must differ"),
        (TABLE, {"panels": "laws"}, ValueError, "`panels` must be one of"),
        (TABLE, {"panels": "law"}, ValueError, "`ax` is one panel"),
        (TABLE[:0], {}, ValueError, "nothing to draw"),
        (TABLE.drop(columns="law"), {}, ValueError, "same conditions"),
        (pd.concat(TABLE.assign(rho=rho) for rho in range(4)), {"x": "n"}, ValueError, "24 lines"),
    ],
)
def test_mistakes(table, options, error, message):
    with pytest.raises(error, match=message):
        drawn(table, **options)
