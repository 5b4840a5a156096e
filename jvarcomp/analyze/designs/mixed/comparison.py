"""The likelihood ratio of two nested fits."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from jvarcomp.analyze.designs.mixed.containment import Covariances, boundary_of, is_bounded
from jvarcomp.analyze.designs.mixed.covariance import observed
from jvarcomp.analyze.formula import Matrices
from jvarcomp.analyze.formula.aliasing import aliasing
from jvarcomp.analyze.reading import InputError
from jvarcomp.analyze.reading.errors import quote
from jvarcomp.analyze.report.description import Fitted
from jvarcomp.analyze.report.tables import noted
from jvarcomp.core.contract import Status
from jvarcomp.mixed.inference.ratio_laws import Mixture

# A log-likelihood is maximised to within this.
_CONVERGENCE = 1e-6


class Candidate(NamedTuple):
    """One of the two models."""

    matrices: Matrices
    fitted: Fitted

    @property
    def name(self) -> str:
        text, errors = self.matrices.recipe.formula.text, self.matrices.residual
        return text if errors is None else f"{text}, with {errors.formula.text}"

    @property
    def parameters(self) -> int:
        return sum(domain.size for domain in jax.tree.leaves(self.fitted.model.space()))

    def loglik(self, method: str) -> float:
        """The maximum by this method, from a new fit if need be."""
        model, stats, fit = self.fitted
        if model.method != method:
            fit = model.replace(method=method).fit(stats)
        if fit.status not in (Status.INTERIOR, Status.BOUNDARY):
            raise InputError(
                f"The fit of {quote(self.name)} by {method.upper()} did not converge, so it cannot "
                "be compared. Try a simpler model."
            )
        return float(fit.loglik)


def likelihood_ratio(first: Candidate, second: Candidate) -> pd.DataFrame:
    """The table of `compare`, with the smaller model first."""
    _require_same_data(first, second)
    smaller, larger = pair = sorted([first, second], key=lambda x: x.parameters)
    df = larger.parameters - smaller.parameters
    if not _contains_mean(larger.matrices, smaller.matrices):
        raise _not_nested(smaller, larger, "fixed effects")
    _require_same_ranks(smaller, larger)
    boundary = boundary_of(*(Covariances(x.matrices, x.fitted.model) for x in pair))
    if boundary is None:
        raise _not_nested(smaller, larger, "random terms or errors")
    if not df:
        raise InputError("The two models are the same, so there is nothing to test.")

    same_mean = smaller.matrices.fixed.shape == larger.matrices.fixed.shape
    methods = {x.fitted.model.method for x in pair}
    method = "reml" if same_mean and methods == {"reml"} else "ml"
    logliks = np.array([x.loglik(method) for x in pair])
    if method == "reml":
        # The restricted likelihood has a constant that depends on the coding of the fixed effects.
        sizes = [np.linalg.slogdet(x.matrices.recipe.aliasing.triangle)[1] for x in pair]
        logliks[0] += (sizes[0] - sizes[1]) * smaller.fitted.model.responses
    gain = logliks[1] - logliks[0]
    if gain < -_CONVERGENCE * max(1, 1e-3 * abs(logliks[0])):
        raise InputError(
            f"The larger model has the lower likelihood, by {-gain:.3g}. So it does not contain "
            "the smaller one, or its fit missed the maximum. Compare their AIC instead."
        )
    statistic = 2 * gain if gain > _CONVERGENCE / 100 else 0.0
    test = _limiting_law(boundary, df)(np.asarray(statistic))

    counts, values = np.array([x.parameters for x in pair]), len(observed(larger.matrices))
    table = pd.DataFrame({"model": [x.name for x in pair], "method": method, "parameters": counts})
    table = table.assign(
        loglik=logliks,
        aic=2 * counts - 2 * logliks,
        bic=np.log(values) * counts - 2 * logliks,
        statistic=[np.nan, statistic],
        df=[np.nan, df],
        pvalue=[np.nan, float(test.pvalue)],
        law=["", test.law],
    )
    return noted(table, " ".join(_remarks(methods != {method}, same_mean, bool(boundary))))


def _remarks(is_refitted: bool, same_mean: bool, on_boundary: bool) -> Iterator[str]:
    if is_refitted:
        cause = "one fit used it" if same_mean else "the fixed effects differ"
        yield f"The likelihoods are by ML, as {cause}."
    if on_boundary:
        yield "A variance of zero is on the boundary, so the law is a mixture of chi-squares."
    if not same_mean:
        yield "With few groups this p-value is too small. The larger result's F test is better."


def _require_same_data(first: Candidate, second: Candidate) -> None:
    one, other = first.matrices.responses, second.matrices.responses
    if len(one) != len(other):
        raise InputError(
            f"The models were fitted to different rows: {len(one):,} and {len(other):,} of them. "
            "Drop the rows that lack any variable of either model, and fit both again."
        )
    if not np.array_equal(one, other, equal_nan=True):
        raise InputError(
            "The models were fitted to different rows or responses, so their likelihoods cannot "
            "be compared. Fit both to one table and one response."
        )


def _require_same_ranks(smaller: Candidate, larger: Candidate) -> None:
    """A lower rank is a singular point of a bounded one, where no mixture of chi-squares holds."""
    ranks = {term.name: term.rank for term in smaller.fitted.model.terms}
    for term in larger.fitted.model.terms:
        if is_bounded(term, larger.fitted.model) and ranks.get(term.name) != term.rank:
            raise InputError(
                f"The larger model bounds the rank of {quote(term.name)}, and the smaller does not "
                "have that bound. Use the larger result's tests, which include the lower ranks."
            )


def _not_nested(smaller: Candidate, larger: Candidate, part: str) -> InputError:
    return InputError(
        f"The models are not nested: the {part} of {quote(smaller.name)} are no special case of "
        f"those of {quote(larger.name)}. Compare their AIC instead, from fits by ML."
    )


def _contains_mean(larger: Matrices, smaller: Matrices) -> bool:
    shift = smaller.offset - larger.offset
    joint = aliasing(np.column_stack([larger.fixed, smaller.fixed, shift]))
    return len(joint.kept) == larger.fixed.shape[1]


def _limiting_law(boundary: list[int], df: int) -> Mixture:
    """That of `df` parameters, among them zero covariances of these orders, each taken apart."""
    weights = np.ones(1)
    for cone in map(Mixture.of_matrix, boundary):
        weights = np.convolve(weights, np.pad(cone.weights, (cone.dfs[0], 0)))
    if len(weights) > df + 1:  # The larger model has too few parameters to fill that boundary.
        return Mixture.at_most(df)
    return Mixture(tuple(range(df + 1 - len(weights), df + 1)), tuple(weights))
