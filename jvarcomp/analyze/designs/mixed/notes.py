"""What a reader should know about a formula's fit, beyond its numbers."""

import numpy as np

from jvarcomp.analyze.designs.mixed.model import error_scale
from jvarcomp.analyze.designs.mixed.related import scale
from jvarcomp.analyze.formula import Matrices, Recipe
from jvarcomp.analyze.reading import Factor, Table
from jvarcomp.analyze.reading.errors import listing, option, quote
from jvarcomp.analyze.report.description import Fitted
from jvarcomp.inference.intervals import Strata

# Up to so many levels that show their slopes, and below so many degrees of freedom for a genetic
# variance, intervals cover too seldom (benchmarks/small_samples.py).
_FEW_LEVELS, _AMPLE_DF = 6, 100
# With no more rows than this, a normal response may well take only two values.
_FEW_ROWS = 10


def on_design(matrices: Matrices, fitted: Fitted, table: Table) -> None:
    """Note on the table what is unusual in the model, or makes its intervals rough."""
    if not matrices.random and matrices.residual is None:
        table.note("With no random term, such as (1 | group), this is a linear model.")
    if (weights := fitted.model.weights) is not None:
        table.note(
            "The fit is weighted, so the residual variance is that of a row of weight 1. Shares "
            f"and R squared use its average over the rows, which is {error_scale(weights):.4g} "
            "times that."
        )
    for term in matrices.random:
        counts, size = np.unique(term.groups.codes, return_counts=True)[1], len(term.effects)
        ample = int(np.sum(counts > size))
        is_free = size > 1 and term.structure == "us" and term.rank is None
        if is_free and ample <= min(_FEW_LEVELS, len(counts) / 2):
            table.note(
                f"Only {ample} of the {len(counts):,} levels of {quote(term.factor)} have more "
                f"than {size} rows, so the intervals for its slopes' variances are rough. In "
                "designs like this, a 95% interval covers as little as 89% of the time."
            )
        if weights is not None and counts.max() == 1 and term.relationship is None:
            table.note(
                f"Each level of {quote(term.factor)} has one row, as in a meta-analysis, but "
                "weights give the errors' variances only up to a factor, which this fit estimates. "
                f"If they are known, give {option('residual', 'known(variance)')} and no weights."
            )
        if scale(term) != 1:
            table.note(
                f"The matrix of {quote(term.factor)} has a mean diagonal of {scale(term):.4g} over "
                "the records. Its variances are multiplied by that for the shares and the "
                "heritability."
            )
    for name, column in zip(matrices.recipe.formula.responses, matrices.responses.T, strict=True):
        ends = np.nanmin(column), np.nanmax(column)
        if len(column) > _FEW_ROWS and not ((ends[0] < column) & (column < ends[1])).any():
            table.note(
                f"{quote(name)} has just two values, but the model takes it to be normal. A "
                "binary response needs a logistic mixed model, such as lme4's glmer."
            )


def on_heritabilities(strata: Strata, table: Table) -> None:
    """Note when the relatives say too little for the intervals to be trusted."""
    if (df := min(map(np.min, strata.dfs))) < _AMPLE_DF:
        table.note(
            f"The variances rest on as few as {df:.0f} effective degrees of freedom, so the "
            "intervals for heritabilities and genetic correlations are rough: a 95% interval can "
            "cover as little as 90% of the time."
        )


def on_fixed(recipe: Recipe, clusters: Factor | None) -> str:
    """What to say under the coefficients."""
    remarks = []
    if clusters is not None:
        remarks.append(
            f"Errors and tests are cluster-robust (CR2), from the {len(clusters.levels):,} levels "
            f"of {quote(clusters.name)}."
        )
    if len(recipe.coefficients) < len(recipe.names):
        is_free = recipe.aliasing.is_estimable(np.eye(len(recipe.names))[recipe.aliasing.kept])
        if bound := [x for x, free in zip(recipe.coefficients, is_free, strict=True) if not free]:
            remarks.append(
                f"What {listing(bound, 4)} {'means' if len(bound) == 1 else 'mean'} depends on "
                "which aliased columns were dropped. The tests of terms do not."
            )
    return " ".join(remarks)
