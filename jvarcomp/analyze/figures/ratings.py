"""Ratings: Shrout and Fleiss's six intraclass correlations."""

import functools

import numpy as np
import pandas as pd

from jvarcomp.analyze.figures.variances import Variances, ratio
from jvarcomp.analyze.options import Options
from jvarcomp.analyze.report.description import Section
from jvarcomp.core.contract import Status
from jvarcomp.inference.effective_strata import effective_strata
from jvarcomp.inference.intervals import independent_strata
from jvarcomp.mixed import Mixed, Term
from jvarcomp.mixed.inference.maximum import Maximum

_ADVICE = (
    "Use ICC(2,1) if the raters or occasions stand for others and scores must agree, ICC(3,1) if "
    "a rater's constant bias does not matter, ICC(1,1) if each subject has raters of its own, and "
    "the forms with k if you will use the mean of k ratings."
)


def ratings(
    subjects: np.ndarray, raters: np.ndarray, values: np.ndarray, response: str, options: Options
) -> list[Section]:
    """From each rating's codes, of which a pair is there at most once. Nothing if they are few."""
    subjects, raters = (np.cumsum(np.bincount(x) > 0)[x] - 1 for x in (subjects, raters))
    shape = subjects.max() + 1, raters.max() + 1
    if min(shape) < 2 or len(values) < sum(shape):
        return []
    nested: Variances | None
    crossed: Variances | None
    if len(values) == shape[0] * shape[1]:
        table = np.empty(shape)
        table[subjects, raters] = values
        (nested, crossed), source = _complete(table, response, options), "the mean squares"
    else:
        terms = Term("subject", subjects), Term("rater", raters)
        nested, crossed = (_incomplete(terms[:n], values, response, options) for n in (1, 2))
        source = "REML on all the ratings that there are"
    if nested is None or crossed is None:
        return []
    most = int(np.bincount(subjects).max())
    rows = []
    for label, size in ("1", 1), ("k", most):
        forms = [
            ("ICC(1,{}): one-way", nested, [1, 1 / size]),
            ("ICC(2,{}): agreement", crossed, [1, 1 / size, 1 / size]),
            ("ICC(3,{}): consistency", crossed, [1, 0, 1 / size]),
        ]
        for name, found, whole in forms:
            function = functools.partial(_reliability, np.array(whole))
            rows.append(found.rows(name.format(label), function))
    note = f"{_ADVICE} Here k is {most}, and the estimates come from {source}."
    return [Section("ratings", "Intraclass correlations", pd.concat(rows, ignore_index=True), note)]


def _reliability(whole: np.ndarray, variances: np.ndarray) -> np.ndarray:
    # Where the subjects' variance is negative, the whole may be too.
    return ratio(np.eye(len(whole))[0], whole, variances) * (variances[..., 0] > 0)


def _complete(table: np.ndarray, response: str, options: Options) -> list[Variances]:
    """The one-way and the two-way analysis of variance, with any negative estimate left so."""
    (n, k), centred = table.shape, table - table.mean()
    rows, columns = centred.mean(1, keepdims=True), centred.mean(0, keepdims=True)
    between = k * np.sum(rows**2), n - 1
    nested = independent_strata(
        [between, (np.sum((centred - rows) ** 2), n * (k - 1))],
        lambda subject, error: [(subject - error) / k, error],
    )
    errors = np.sum((centred - rows - columns) ** 2), (n - 1) * (k - 1)
    crossed = independent_strata(
        [between, (n * np.sum(columns**2), k - 1), errors],
        lambda subject, rater, error: [(subject - error) / k, (rater - error) / n, error],
    )
    return [Variances(x.components(*x.squares), x, [response], options) for x in (nested, crossed)]


def _incomplete(
    terms: tuple[Term, ...], values: np.ndarray, response: str, options: Options
) -> Variances | None:
    """The variances of these terms and the residual, unless the ratings cannot give them."""
    model = Mixed(np.ones((len(values), 1)), terms, method="reml")
    if model.unidentified():
        return None
    fit = model.fit(stats := model.reduce(values))
    if fit.status not in (Status.INTERIOR, Status.BOUNDARY):
        return None
    matrices = [fit.params.components[name] for name in model.names]
    return Variances(matrices, effective_strata(Maximum(model, stats, fit)), [response], options)
