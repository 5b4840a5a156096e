"""`residual=` gives the fits of nlme and metafor (data/residuals.R), and says when it is needed."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from jvarcomp.analyze import InputError, compare, mixed

DATA = Path(__file__).parents[1] / "data"
VISITS = pd.read_csv(DATA / "visits.csv").assign(time=lambda x: np.array([0, 1, 3, 7])[x.visit - 1])
R = json.loads((DATA / "residuals.json").read_text())
STUDIES = pd.DataFrame(R["studies"])


def fit(residual, frame=VISITS, more="", **options):
    options = {"tests": False, "df": "satterthwaite"} | options
    return mixed(frame, f"y ~ arm * factor(visit) {more}", residual=residual, **options)


def estimates(result, quantity):
    return result.estimates[result.estimates.quantity == quantity]


@pytest.mark.parametrize("residual", R["fits"])
def test_fits_agree_with_nlme_in_any_order_of_rows(residual):
    result = fit(residual, VISITS.sample(frac=1, random_state=0))
    assert result.loglik == pytest.approx(R["fits"][residual]["loglik"], abs=1e-6)
    assert_allclose(result.fixed[["estimate", "error"]].iloc[7], R["fits"][residual]["last"], 1e-4)
    assert (result.estimates.lower < result.estimates.estimate).all()
    assert pickle.loads(pickle.dumps(result)).to_dict()["design"]["residual"] == residual


def test_a_report_has_the_structures_own_parameters_and_its_test():
    serial = fit("ar1(visit | id)", tests=True)
    assert serial.estimates.quantity.tolist() == ["variance", "correlation"]
    assert serial.estimates.estimate[1] == pytest.approx(R["correlation"], rel=1e-4)
    assert list(serial.components["residual"]) == ["1", "2", "3", "4"]
    ratio = 2 * (serial.loglik - fit(None).loglik)
    assert serial.tests.set_index("term").pvalue["residual"] == pytest.approx(
        stats.chi2.sf(ratio, 1)
    )
    found = estimates(fit("exp(time | id)"), "range of the errors").estimate.item()
    assert found == pytest.approx(R["range"], rel=1e-4)


def test_visits_follow_the_order_of_their_levels():
    names = np.array(["start", "early", "late", "end"])
    named = VISITS.assign(when=names[VISITS.visit - 1])
    ordered = fit("ar1(when | id)", named, order=list(names))
    assert ordered.loglik == pytest.approx(R["fits"]["ar1(visit | id)"]["loglik"], abs=1e-6)
    assert any("in the order 'early', 'end'" in x for x in fit("ar1(when | id)", named).notes)
    assert any("They are not: exp(time | id)" in x for x in fit("ar1(time | id)").notes)
    assert not any("They are not" in x for x in ordered.notes)


def test_each_arm_may_have_its_own_structure_and_its_own_numbering():
    result = fit("cs(visit | arm / id)", VISITS.assign(id=(VISITS.id + 1) // 2))
    apart = [
        mixed(x, "y ~ factor(visit)", residual="cs(visit | id)") for _, x in VISITS.groupby("arm")
    ]
    assert result.loglik == pytest.approx(sum(x.loglik for x in apart))
    variances = estimates(result, "variance")
    assert variances.response.tolist() == ["0", "1"]
    assert_allclose(variances.estimate, [x.components["residual"].iat[0, 0] for x in apart], 1e-5)


def test_rows_with_no_visit_are_dropped_with_a_note():
    result = fit("ar1(when | id)", VISITS.assign(when=VISITS.visit.mask(VISITS.index == 3)))
    assert result.design["rows"] == len(VISITS) - 1
    assert any("Dropped 1 row with no value for 'ar1(when | id)'" in x for x in result.notes)


def test_robust_errors_and_prediction_use_the_structure():
    robust = fit("ar1(visit | id)", robust="id", df=None)
    assert_allclose(robust.fixed[["error", "df"]], R["robust"], rtol=1e-4)
    result, new = fit("us(visit | id)"), pd.DataFrame({"arm": 1, "visit": [4, 1]})
    mean, value = (result.predict(new, interval=x).error for x in ("confidence", "prediction"))
    assert_allclose(value**2 - mean**2, np.diagonal(result.components["residual"])[[3, 0]])


def test_a_share_averages_the_errors_variance_over_the_rows():
    result = fit("diag(visit)", more="+ (1 | id)")
    term, errors = result.components["id"].iat[0, 0], np.diagonal(result.components["residual"])
    expected = term / (term + errors[VISITS.visit - 1].mean())
    assert estimates(result, "share of id").estimate.item() == pytest.approx(expected)


@pytest.mark.parametrize(
    "smaller, larger, weights",
    [
        ((None, "+ (1 | id)"), ("cs(visit | id)", ""), None),
        (("cs(visit | id)", ""), ("ar1h(visit | id)", ""), None),
        ((None, "+ (1 | id)"), ("toep(visit | id)", ""), [0, 0, 1]),
        (("ar1(visit | id)", ""), ("us(visit | id)", ""), [0] * 8 + [1]),
        (("cs(visit | id)", ""), ("cs(visit | arm / id)", ""), [0, 0, 1]),
        ((None, ""), ("exp(time | id)", ""), [0.5, 0.5]),
    ],
)
def test_structures_are_compared_if_they_are_nested(smaller, larger, weights):
    fits = [fit(residual, more=more) for residual, more in (smaller, larger)]
    if weights is None:
        with pytest.raises(InputError, match=r"not nested|nothing to test"):
            compare(*fits)
        return
    tails = stats.chi2.sf(2 * (fits[1].loglik - fits[0].loglik), np.arange(1, len(weights)))
    assert compare(*fits).pvalue[1] == pytest.approx(tails @ weights[1:])


def test_a_meta_analysis_agrees_with_metafor():
    studies = STUDIES.assign(se=STUDIES.v**0.5)
    result = mixed(studies, "y ~ x + (1 | study)", residual="known(se^2)", tests=False)
    figures = result.tables["heterogeneity"][["tau2", "I2", "H2", "Q", "pvalue"]]
    assert_allclose(figures.iloc[0], R["figures"], rtol=1e-5)
    limits = result.estimates.set_index("quantity").loc[["tau2", "I2", "H2"], ["lower", "upper"]]
    assert_allclose(limits, R["limits"], rtol=1e-5)
    weighted = mixed(STUDIES, "y ~ x + (1 | study)", weights=1 / STUDIES.v, tests=False)
    assert any("residual='known(variance)'" in x for x in weighted.notes)


def test_a_variance_for_each_arm_needs_no_covariance():
    result = mixed(DATA / "tables/variance_by_arm.csv", "y ~ trt + (0 + trt | g)", tests=False)
    assert result.loglik == pytest.approx(-142.3504, abs=5e-5)
    assert_allclose(result.components["g"], np.diag([0.5913, 5.2139]), atol=5e-5)
    assert any("covariances cannot be estimated" in x for x in result.notes)


def test_a_plain_fit_names_the_structure_that_its_residuals_show():
    rng, subjects, visits = np.random.default_rng(0), 60, 8
    frame = pd.DataFrame(
        {"id": np.arange(subjects).repeat(visits), "t": [*range(visits)] * subjects}
    )
    frame["arm"] = np.array(["a", "b"])[frame.id % 2]
    effects = rng.normal(size=subjects)[frame.id] * (1 + frame.t)
    noise = rng.normal(size=(subjects, visits))
    lags = abs(np.subtract.outer(range(visits), range(visits)))

    def advice(errors):
        table = frame.assign(y=effects + errors.ravel()).sample(frac=1, random_state=0)
        notes = mixed(table, "y ~ arm + t + (t | id)", tests=False).notes
        return [x.split("residual=")[1].split("'")[1] for x in notes if "residual=" in x]

    assert advice(noise) == []
    assert advice(noise @ np.linalg.cholesky(0.6**lags).T) == ["exp(t | id)"]
    assert advice(noise.ravel() * (1 + frame.id.to_numpy() % 2)) == ["diag(arm)"]


@pytest.mark.parametrize(
    "residual, more, frame, message",
    [
        ("arl(visit | id)", "", VISITS, "Did you mean 'ar1'"),
        ("visit | id", "", VISITS, "name a structure"),
        ("us(visit)", "", VISITS, r"write it as us\(visit \| id\)"),
        ("diag(visit | id)", "", VISITS, r"write it as diag\(site\)"),
        ("us(visit + arm | id)", "", VISITS, "write it as"),
        ("us(visits | id)", "", VISITS, "Did you mean 'visit'"),
        (3, "", VISITS, "must be text"),
        ("known(arm)", "", VISITS, "is not positive"),
        ("ar1(time | id)", "", pd.concat([VISITS, VISITS[6:7]]), "subject '2' has 2 rows at '3'"),
        ("us(time | id)", "", VISITS[VISITS.visit != 2 + VISITS.id // 16], "visits '1' and '3'"),
        ("us(visit | id)", "+ (1 | id)", VISITS, "already allows for it"),
        (None, "+ (0 + factor(visit) | id)", VISITS, r"residual='us\(visit \| id\)'"),
    ],
)
def test_a_wrong_structure_is_explained(residual, more, frame, message):
    with pytest.raises(InputError, match=message):
        fit(residual, frame, more)
