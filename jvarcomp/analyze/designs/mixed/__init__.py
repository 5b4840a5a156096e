"""The front end of the general mixed model."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any, Unpack, cast

import numpy as np

from jvarcomp.analyze.designs.mixed.design import FormulaDesign, Requests
from jvarcomp.analyze.designs.mixed.large import showing_steps
from jvarcomp.analyze.designs.mixed.model import (
    aligned,
    columns,
    hold_unseen_covariances,
    read_weights,
)
from jvarcomp.analyze.designs.mixed.related import relate
from jvarcomp.analyze.designs.mixed.residual import build_with_residual, read_residual
from jvarcomp.analyze.designs.mixed.result import MixedResult
from jvarcomp.analyze.formula import read_formula
from jvarcomp.analyze.options import Common, Options, names
from jvarcomp.analyze.pipeline import analysis, run
from jvarcomp.analyze.reading import InputError
from jvarcomp.core import checks
from jvarcomp.mixed.inference.fixed_effects import ALL_METHODS


@analysis(method="reml")
def mixed(
    data: Any,
    formula: str,
    *,
    weights: Any = None,
    df: str | None = None,
    means: str | Sequence[str] = (),
    related: Mapping[str, Any] | None = None,
    rank: int | None = None,
    residual: str | None = None,
    robust: str | None = None,
    tests: bool = True,
    **common: Unpack[Common],
) -> MixedResult:
    """Fit the linear mixed model of an lme4 formula, by REML unless told otherwise.

    Args:
        data: a data frame, a file's path or an example's name, with a row for each measurement.
        formula: such as "y ~ dose * sex + (dose | patient) + (1 | site)".
        weights: a column, or a number a row. A row's residual variance is divided by its weight.
        df: "satterthwaite", "kenward-roger" or "bootstrap". By default the tests of fixed effects
            are exact where the design allows, and elsewhere by the better of the first two.
        means: factors whose marginal means, and their differences, the report should show.
        related: for a factor whose levels are relatives, a frame or file that is either a square
            matrix labelled with their ids, or a pedigree: individual, sire, dam.
        rank: a bound on the rank of the related terms' covariances, or with none, of every term's.
        residual: a structure for the errors: "us(visit | id)", or cs, csh, ar1, ar1h, toep or toeph
            for us, and "visit | arm / id" for one in each arm; "exp(time | id)"; "diag(site)",
            for a variance in each level; or "known(variance)".
        robust: a column of independent clusters, for errors and tests of the fixed effects that
            hold even if the model of the covariance is wrong (CR2).
        tests: False leaves out the tests of variances, and so the refits that they may need.

    Returns a `Result` that also gives means, contrasts, tests, predictions and residuals.

    >>> result = mixed("dental", "distance ~ age + (1 | child)")
    >>> result.fixed[["term", "estimate", "error", "df"]].round(3)
              term  estimate  error       df
    0  (Intercept)    16.761  0.802  105.025
    1          age     0.660  0.062   80.000
    """
    options, parsed = Options(**common), read_formula(formula)
    if not parsed.responses:
        raise InputError("The formula has no response. Write it before the ~.")
    if df is not None:
        checks.choice("df", df := str(df).lower(), ALL_METHODS)
    if df == "bootstrap" and options.draws == 0:
        raise InputError("A bootstrap needs draws. Leave out draws, or choose another df.")
    rank = None if rank is None else checks.count("rank", rank, 1)
    if rank and not parsed.random:
        raise InputError("There is no random term whose rank could be bounded. Leave out rank.")
    if robust is not None and not isinstance(robust, str):
        raise InputError("robust must name the column of clusters, as in robust='school'.")
    if robust is not None and df is not None:
        raise InputError("Robust errors have degrees of freedom of their own. Leave out df.")
    errors = read_residual(residual)
    hints = [*columns(parsed, weights), *names(robust), *(errors.columns if errors else ())]
    table = options.read(data, [], hints=hints)
    column = weights if isinstance(weights, str) else None
    weights = read_weights(table, aligned(weights, data))
    usable = None if weights is None else ~np.isnan(weights)
    matrices = build_with_residual(parsed, table, usable, errors)
    matrices = hold_unseen_covariances(relate(matrices, related, table), table)
    requests = Requests(column, df, names(means), rank, robust, bool(tests))
    design = FormulaDesign(table, matrices, weights, requests, options)
    # A bootstrap has a bar of its own.
    with contextlib.nullcontext() if options.draws else showing_steps():
        return cast(MixedResult, run(design, options))
