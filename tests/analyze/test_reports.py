import errno
import itertools
import json
import math
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import jvarcomp as jv
from jvarcomp.analyze.options import Options
from jvarcomp.analyze.pipeline import front_end, hypotheses
from jvarcomp.analyze.report import fonts, plots, render, tables
from jvarcomp.analyze.report.residuals import Residuals
from jvarcomp.backend.arrays import on_numpy
from jvarcomp.montecarlo.rates import Rate

pytestmark = pytest.mark.xdist_group("oneway front end")

LABELS = ["<script>alert(1)</script>", r"$\frac{$", "\x1b[2Jwipe", "_hidden", "a&b", "two\nlines"]


@pytest.fixture(scope="module")
def awkward():
    """Markup in every name, a group called residual, and no variance between the groups."""
    values = np.random.default_rng(0).normal(size=(6, 8))
    values -= 0.99 * values.mean(1, keepdims=True)
    frame = {"residual": np.repeat(LABELS, 8), "<b>$x^$": values.ravel()}
    return jv.analyze.oneway(pd.DataFrame(frame), "<b>$x^$", "residual")


def test_labels_stay_text_in_html(awkward):
    tags, texts, parser = set(), [], HTMLParser()
    parser.handle_starttag, parser.handle_data = lambda tag, _: tags.add(tag), texts.append
    parser.feed(awkward._repr_html_())
    assert tags == {"div", "h3", "h4", "p", "table", "thead", "tbody", "tr", "th", "td"}
    assert {LABELS[0], "a&b", "<b>$x^$"} <= set(texts)


def test_labels_cannot_steer_a_terminal(awkward):
    assert all(line.isprintable() for line in str(awkward).split("\n"))
    assert r"\x1b[2Jwipe" in str(awkward)


def test_labels_stay_text_in_plots(awkward, tmp_path):
    groups = awkward.plot(tmp_path / "plot.png").axes[0]
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
    assert r"\$\frac{\$" in [label.get_text() for label in groups.get_xticklabels()]


def test_json_is_strict_and_keeps_labels(awkward):
    whole = json.loads(awkward.to_json(), parse_constant=pytest.fail)
    assert list(whole["components"]) == ["residual (term)", "residual"]
    assert whole["components"]["residual (term)"] == [[0.0]]
    assert set(whole["predicted"]["residual"]) == set(LABELS)
    assert (whole["status"], whole["tests"][0]["pvalue"]) == ("boundary", 1)
    assert render.as_json({"x": np.array([np.nan, np.inf, 1])}) == {"x": [None, None, 1]}


@pytest.mark.parametrize(
    ("value", "text"),
    [(0.0, "0"), (9.99996, "10.00"), (123456.7, "123457"), (2e-7, "2.000e-07"), (math.nan, "")],
)
def test_numbers_keep_four_digits(value, text):
    assert render.number(value) == text


def test_long_tables_are_cut_in_text_and_say_so():
    block = render.Block("Title", pd.DataFrame({"n": range(1000)}))
    assert "980 more rows" in render.as_text([block])
    assert render.as_html([block]).count("<tr>") == 1001


def rank_test(value, **options):
    """Two responses in 6 groups of 3, with these mean squares between them and 1 within."""
    summary = jv.OneWayStats(np.zeros(2), 5 * value * np.eye(2), 12 * np.eye(2))
    with on_numpy():
        return hypotheses.run_test("x", jv.OneWay(6, 3, 2).rank_test, summary, Options(**options))


def test_drawing_stops_by_the_data_and_the_seed_alone(monkeypatch):
    found = [rank_test(x) for x in (1.5, 2.5, 100)]
    assert found[0].draws < found[2].draws == 9999 and found[0].error <= 0.01
    assert [list(x.floors) for x in found] == [[], [], ["simulated"]]
    ticks = itertools.count(step=1000.0)
    monkeypatch.setattr("time.perf_counter", lambda: next(ticks))
    assert rank_test(2.5) == found[1] == rank_test(2.5, draws=found[1].draws)
    assert rank_test(2.5, seed=1).pvalue != found[1].pvalue


def rates(*values):
    return [Rate(value, 0.01, 0) for value in values]


def test_calibration_curves_follow_their_keys(tmp_path):
    sizes = {n: dict(zip("ab", rates(1 / n, 0.05), strict=True)) for n in (50, 5, 10)}
    (axes,) = jv.analyze.plot_calibration(sizes, tmp_path / "plot.pdf").axes
    np.testing.assert_allclose(axes.lines[0].get_xydata(), [[5, 0.2], [10, 0.1], [50, 0.02]])
    (axes,) = jv.analyze.plot_calibration(sizes[5], tmp_path / "plot.pdf").axes
    assert [label.get_text() for label in axes.get_xticklabels()] == ["a", "b"]


def test_power_is_plotted_from_a_dict(tmp_path):
    curve = dict(zip([0, 0.5], rates(0.05, 0.7), strict=True))
    (axes,) = jv.analyze.plot_power({"$one": curve}, tmp_path / "plot.svg").axes
    np.testing.assert_allclose(axes.lines[0].get_xydata(), [[0, 0.05], [0.5, 0.7]])
    with pytest.raises(TypeError, match="dict of results"):
        jv.analyze.plot_power(curve[0])


def test_an_outlier_is_named_and_normal_errors_seldom_are():
    (note,) = jv.analyze.growth("dental", "distance", "child", "age", group="sex", draws=0).notes
    assert "(child 'M09', age '12')" in note and "4.5 standard deviations" in note
    noise = np.random.default_rng(0).normal(size=(2000, 60, 2)) * [1, 1000]
    assert 0 < sum(bool(Residuals(x, x, "ab").notes()) for x in noise) <= 25


def test_a_label_gets_a_font_that_has_it_or_a_warning():
    figure = Figure()
    title = figure.suptitle("é \N{MATHEMATICAL BOLD SCRIPT CAPITAL A}")  # in matplotlib's STIX
    fonts.cover(figure)
    assert len(title.get_fontfamily()) == 2
    figure.suptitle("\N{TANGUT COMPONENT-001}")
    with pytest.warns(UserWarning, match="No installed font has"):
        fonts.cover(figure)


@pytest.fixture(scope="module")
def slopes():
    return jv.analyze.mixed("dental", "log(distance) ~ age * sex + (age | child)", means="sex")


def test_a_formulas_report_leads_with_the_fixed_effects_and_summarises(slopes):
    blocks = str(slopes).split("\n\n")
    titles = [block.split("\n")[0].split(",")[0] for block in blocks]
    assert titles[1:4] == ["Fixed effects", "Tests of fixed terms", "Marginal means of sex"]
    assert "22.52  21.41  23.69" in blocks[4] and "Correlations" not in titles
    assert "leave the correlation open" in str(slopes)
    assert "over its 27 levels" in str(slopes) and "F05" not in str(slopes)
    assert "F05" in slopes.to_html() and len(slopes.predicted["child"]) == 27


@pytest.mark.parametrize(
    "row, shown",
    [
        ([12.34567, 0.0123, -0.00004], "12.3457 0.0123 0.0000"),
        ([1e6 + 0.25, 0.5, 123456.0], "1000000.250 0.500 123456.000"),
        ([3.21e-9, 1.234e-10, 0.0], "3.210e-09 1.23e-10 0"),
        ([np.nan, np.nan, np.inf], "  inf"),
    ],
)
def test_a_row_has_the_digits_of_its_error(row, shown):
    figures = tables.aligned(dict(enumerate(np.array(row)[:, None])), np.array(row[1:2]))
    assert " ".join(x for (x,) in figures.values()) == shown


def test_a_row_whose_limits_are_not_from_its_error_says_why():
    formula = "distance ~ age + (1 | child)"
    ml, reml = (str(jv.analyze.mixed("dental", formula, method=x)) for x in ("ml", "reml"))
    assert "exact *" in ml and "* The errors are those of this fit, by ML" in ml
    assert "*" not in reml


def test_the_first_plot_has_the_data_and_slopes_have_their_own_axis(slopes, tmp_path):
    first, *others = slopes.plot(tmp_path / "fit.png").axes
    (curve,) = (x for x in first.lines if x.get_label() == "male")
    new = pd.DataFrame({"age": curve.get_xdata(), "sex": "male"})
    np.testing.assert_allclose(curve.get_ydata(), slopes.predict(new, random=False))
    assert sum(len(x.get_xdata()) for x in first.lines if x.get_marker() == ".") == 108
    deviations = {x.get_xlabel(): x for x in others}
    points = deviations["standard deviation of the slope on age"].collections[-1].get_offsets()
    np.testing.assert_allclose(points[:, 0] ** 2, [slopes.components["child"].age["age"]])
    assert len(deviations["standard deviation"].collections[-1].get_offsets()) == 2


@pytest.mark.parametrize(
    "formula, xlabel",
    [
        ("y ~ a * b + x + (1 | g)", "a"),
        ("cbind(y, z) ~ x + poly(t, 2) + b + (t | g)", "t"),
        ("y ~ 0 + factor(k) + offset(x)", "k"),
        ("y ~ a + g + (1 | h)", "g"),
        ("y ~ 1 + (0 + t | g)", "g"),
        ("y ~ interaction(h, g)", "fitted value"),
    ],
)
def test_the_data_are_plotted_along_a_suitable_column(formula, xlabel):
    result = jv.analyze.mixed(Path(__file__).parents[1] / "data/trial.csv", formula, tests=False)
    first = result._description.panels[0]
    with front_end():
        first(axes := Figure().add_subplot())
    assert axes.get_xlabel() == xlabel and axes.lines


def test_a_plot_that_cannot_be_saved_leaves_the_old_one(awkward, tmp_path, monkeypatch):
    def fill_the_disk(figure, path, **settings):
        Path(path).write_bytes(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    (target := tmp_path / "fit.png").write_bytes(b"old")
    monkeypatch.setattr(Figure, "savefig", fill_the_disk)
    with pytest.raises(OSError, match=r"was not saved.*the disk is full"):
        awkward.plot(target)
    assert list(tmp_path.iterdir()) == [target] and target.read_bytes() == b"old"
    with pytest.raises(jv.analyze.InputError, match="would overwrite an input"):
        plots.check_target(target, [None, str(target)])
