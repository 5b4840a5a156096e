"""What an analysis of expression needs of `each`: weights, F tests, contrasts and total shares.

The figures are lmerTest's, from `lmer(formula, weights = w)` with `anova`, `contest1D` and
`contestMD`. The shares follow variancePartition's rule, worked out in R from lme4's fit.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from jvarcomp.analyze import InputError, each, mixed

FRAME = pd.read_csv(Path(__file__).parents[1] / "data" / "expression.csv").assign(
    sample=lambda x: [f"s{i}" for i in x.index]
)
VALUES = FRAME.set_index("sample")[["u", "v"]]
WEIGHTS = FRAME.set_index("sample")[["wu", "wv"]].set_axis(["u", "v"], axis=1)
FORMULA = "~ arm * week + (1 | id) + (1 | batch)"
LATE = [{"armb": 1, "armb:week": 4}, {"armc": 1, "armc:week": 4}]

LMERTEST = {
    "loglik": [-76.764302, -74.620295],
    "variance: residual": [1.3585243, 1.5220897],
    "F: arm": [1.0807570, 0.28128606],
    "F df: arm": [14.152567, 13.885321],
    "F: week": [1.1199028, 4.7452743],
    "F df: week": [30.346865, 30.373859],
    "F pvalue: arm:week": [0.0019805049, 0.063661701],
    "estimate: late": [1.0469552, 1.0137253],
    "error: late": [0.88095598, 0.94965655],
    "df: late": [17.136625, 16.50573],
    "pvalue: late": [0.25087332, 0.30112668],
    "F: both": [3.8794654, 1.9172772],
    "F df: both": [17.434372, 15.841254],
}


def test_weights_f_tests_and_contrasts_are_lmertests():
    contrasts = {"late": LATE[0], "both": LATE}
    result = each(FRAME, FORMULA, VALUES, weights=WEIGHTS, df="satterthwaite", contrasts=contrasts)
    for column, expected in LMERTEST.items():
        np.testing.assert_allclose(result.table[column], expected, rtol=2e-5, err_msg=column)
    for column in "qvalue: late", "F qvalue: arm", "F qvalue: both":
        expected = stats.false_discovery_control(result.table[column.replace("qv", "pv")])
        np.testing.assert_allclose(result.table[column], expected)
    assert "Strongest evidence for late" in str(result) and "for each value" in str(result)


def test_total_shares_follow_variancepartition():
    formula = "~ rin + week + (1 | id) + (1 | batch)"
    expected = [
        [0.08027648, 0.00010018, 0.23194152, 0.49244600, 0.19523582],
        [0.12501540, 0.01549510, 0.33132884, 0.27606961, 0.25209104],
    ]
    table = each(FRAME, formula, VALUES, weights=WEIGHTS * [1e-3, 1e5]).table
    np.testing.assert_allclose(table.filter(like="total share"), expected, atol=1e-6)


def test_a_factors_total_share_is_free_of_its_reference_level():
    tables = [
        each(FRAME, FORMULA.replace("*", "+"), VALUES, order=x).table for x in (None, [*"cab"])
    ]
    one, other = (x.filter(like="total share") for x in tables)
    assert "estimate: arma" in tables[1]
    np.testing.assert_allclose(one, other, atol=1e-8)
    np.testing.assert_allclose(one.sum(axis=1), 1)


@pytest.mark.parametrize("terms", ["(week | id)", "(1 | arm:batch) + (1 | batch)", "rin"])
def test_each_responses_weights_give_what_mixed_does(terms):
    formula, weights = f"~ arm + week + {terms}", WEIGHTS.copy()
    weights.iloc[[3, 9], 0] = 0, np.nan
    table = each(FRAME, formula, VALUES, weights=weights).table
    for name, row in table.iterrows():
        one = mixed(FRAME, f"{name} {formula}", weights=weights[name].to_numpy())
        assert row["loglik"] == pytest.approx(one.loglik) and row["rows"] == one.design["rows"]
        for test in one.to_dict()["tests"]:
            column = "pvalue" if test["name"].endswith("variance") else "F pvalue"
            assert row[f"{column}: {test['term']}"] == pytest.approx(test["pvalue"], rel=1e-5)


def test_every_way_of_giving_weights_agrees(tmp_path):
    shuffled = WEIGHTS.sample(frac=1, random_state=0).assign(other=1.0).iloc[:, ::-1]
    shuffled.T.to_csv(tmp_path / "weights.csv")
    across = VALUES.sample(frac=1, random_state=1).T
    for responses, weights, id in [
        (VALUES, shuffled, None),
        (across, WEIGHTS.loc[across.columns].to_numpy().T, "sample"),
        (across, str(tmp_path / "weights.csv"), "sample"),
        (["u", "v"], tmp_path / "weights.csv", "sample"),
        (["u", "v"], WEIGHTS.to_numpy(), None),
        (VALUES.to_numpy().T, WEIGHTS.to_numpy().T, None),
    ]:
        table = each(FRAME, FORMULA, responses, weights=weights, id=id).table
        np.testing.assert_allclose(table["loglik"], LMERTEST["loglik"], rtol=1e-7)


def test_bad_weights_and_contrasts_are_named():
    for message, options in [
        ("weight of 'v' for the sample on row 0", {"weights": WEIGHTS * [1, -1]}),
        ("lack the responses 'v'", {"weights": WEIGHTS.rename(columns={"v": "w"})}),
        ("must have the shape", {"weights": np.ones((48, 3))}),
        ("'late'.*'armB'.*'armb'", {"contrasts": {"late": {"armB": 1}}}),
        ("name of a term or a coefficient", {"contrasts": {"arm": {"armb": 1}}}),
        ("must map names", {"contrasts": [{"armb": 1}]}),
    ]:
        with pytest.raises(InputError, match=message):
            each(FRAME, FORMULA, VALUES, **options)


@pytest.mark.parametrize("terms", ["(1 | id)", "(week | id)", "(1 | id) + (1 | week)"])
def test_weights_count_on_a_complete_and_balanced_design(terms):
    values = VALUES.fillna(3)
    table = each(FRAME, f"~ arm + {terms}", values, weights=WEIGHTS).table
    one = mixed(FRAME, f"u ~ arm + {terms}", weights="wu")
    assert table["loglik"]["u"] == pytest.approx(one.loglik)
