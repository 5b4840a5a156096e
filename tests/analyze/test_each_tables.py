"""On tables that once gave wrong answers, and on structures, `each` gives what `mixed` does."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jvarcomp.analyze import InputError, each, mixed

DATA = Path(__file__).parents[1] / "data"


def read(name):
    return pd.read_csv(next(DATA.rglob(f"{name}.csv")))


def assert_equal(frame, formula, **options):
    """For the column y, and for a copy with two holes."""
    holed = frame.y.mask(frame.index.isin([4, 17]))
    table = each(frame.drop(columns="y"), formula, np.c_[frame.y, holed], **options).table
    for values, (_, row) in zip((frame.y, holed), table.iterrows(), strict=True):
        one = mixed(frame.assign(y=values), f"y {formula}", **options)
        expected = {"loglik": one.loglik, "rows": one.design["rows"]}
        for x in one.fixed.itertuples():
            expected |= {f"{y}: {x.term}": getattr(x, y) for y in ("estimate", "error", "df")}
        for test in one.to_dict()["tests"]:
            if test["name"].endswith(("effect", "are zero")):
                expected[f"F pvalue: {test['term']}"] = test["pvalue"]
            elif test["name"].endswith("variance"):
                expected[f"pvalue: {test['term']}"] = test["pvalue"]
        expected |= {f"variance: {name}": x.iloc[0, 0] for name, x in one.components.items()}
        assert row["status"] == one.status
        assert row[list(expected)].to_dict() == pytest.approx(expected, rel=1e-5, abs=1e-12)
    return table


@pytest.mark.parametrize(
    ("name", "formula", "column", "right"),
    [
        ("outer_term", "~ x + (x | school) + (1 | cls)", "pvalue: school", 0),
        ("local_maximum", "~ x + (x | id)", "loglik", -194.1896),
        ("nested_test", "~ soil + plot + (1 | day)", "F pvalue: soil", 0.4903),
        ("binary_covariate", "~ 0 + arm + (1 | id)", "F pvalue: differences of arm", 0.209),
        ("variance_by_arm", "~ trt + (0 + trt | g)", "loglik", -142.3504),
    ],
)
def test_tables_that_were_wrong(name, formula, column, right):
    table = assert_equal(read(name), formula)
    assert table[column][0] == pytest.approx(right, abs=5e-4 if right else 1e-7)


def test_nested_fixed_factors():
    assert_equal(read("nested_means"), "~ geno / strain + (1 | blk)")


def test_rows_of_weight_zero_are_dropped():
    assert_equal(read("zero_weight"), "~ x + (1 | g)", weights="w")
    assert_equal(read("zero_weight"), "~ 1 | g")


def test_a_term_that_adds_nothing_is_named():
    formula = "~ treatment + period + sequence + (0 + treatment | subject) + (0 + isT | obs)"
    with pytest.raises(InputError, match="adds nothing"):
        each(read("partial_replicate"), formula, "PK")


def visits():
    """30 subjects in two arms, at four visits whose errors are correlated and spread apart."""
    rng, (id, week) = np.random.default_rng(1), np.divmod(np.arange(120), 4)
    frame = pd.DataFrame({"id": id, "week": week, "arm": np.where(id % 2, "a", "b")})
    frame["visit"], frame["v"] = [f"v{x}" for x in week], rng.uniform(0.5, 2, 120)
    frame["site"] = id // 3
    noise = rng.normal(size=(30, 4)).cumsum(1).ravel()
    return frame.assign(y=noise + 2 * rng.normal(size=(10, 4))[frame.site, week])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("terms", "residual", "column", "place"),
    [
        ("", "us(visit | id)", "correlation: v1, v3 | residual", ("residual", 1, 3)),
        ("", "ar1(visit | arm / id)", "variance: b | residual", ("residual", 4, 4)),
        ("+ (1 | site)", "diag(visit)", "variance: v2 | residual", ("residual", 2, 2)),
        ("+ (1 | site)", "known(v)", "variance: site", ("site", 0, 0)),
        ("", "exp(week | id)", "variance: residual", ("residual", 1, 1)),
        ("+ cs(0 + visit | site)", None, "correlation: visitv0, visitv1 | site", ("site", 2, 3)),
    ],
)
def test_structures(terms, residual, column, place):
    frame, formula = visits(), f"~ arm + week {terms}"
    found = assert_equal(frame, formula, residual=residual)[column][0]
    name, i, j = place
    matrix = mixed(frame, f"y {formula}", residual=residual).components[name].to_numpy()
    scale = 1 if i == j else np.sqrt(matrix[i, i] * matrix[j, j])
    assert found == pytest.approx(matrix[i, j] / scale, rel=1e-5)


def test_a_response_that_lacks_a_visit_is_not_fitted_on_closer_ones():
    frame = visits()
    values = np.c_[frame.y, frame.y.mask(frame.week == 1)]
    result = each(frame, "~ arm", values, residual="ar1(visit | id)", intervals=True)
    assert result.table["status"].tolist() == ["interior", "unidentified"]
    assert "residual: ar1(visit | id)" in str(result)
