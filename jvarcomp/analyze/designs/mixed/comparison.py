"""The likelihood ratio of two nested fits.

Nesting is judged by what the models can describe, and not by their formulas. Arbitrary components
of the smaller model give the data some covariance. If the larger model has semidefinite components
that give the same, it contains the smaller, and their null spaces are the boundary that the
hypothesis lies on.
"""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy import special

from jvarcomp import laws
from jvarcomp.analyze.designs.mixed.covariance import data_covariance, observed
from jvarcomp.analyze.designs.mixed.model import error_scale
from jvarcomp.analyze.designs.mixed.related import scale
from jvarcomp.analyze.formula import Matrices
from jvarcomp.analyze.formula.aliasing import aliasing
from jvarcomp.analyze.reading import InputError
from jvarcomp.analyze.reading.errors import quote
from jvarcomp.analyze.report.description import Fitted
from jvarcomp.analyze.report.tables import noted
from jvarcomp.core.contract import Status

# Relative sizes below this are rounding error, and a likelihood is maximised to within the next.
_ROUNDING, _CONVERGENCE = 1e-6, 1e-6
# Covariances are told apart by their products with random vectors, of about so many entries in all.
_PROBE_ENTRIES, _MOST_PROBES = 10_000, 16


class Candidate(NamedTuple):
    """One of the two models."""

    matrices: Matrices
    fitted: Fitted

    @property
    def name(self) -> str:
        return self.matrices.recipe.formula.text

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
    if (boundary := _boundary(smaller, larger)) is None:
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
    weights = _mixture(boundary, df)
    tails = np.r_[0, special.chdtrc(np.arange(1, df + 1), statistic)]

    counts, values = np.array([x.parameters for x in pair]), len(observed(larger.matrices))
    table = pd.DataFrame({"model": [x.name for x in pair], "method": method, "parameters": counts})
    table = table.assign(
        loglik=logliks,
        aic=2 * counts - 2 * logliks,
        bic=np.log(values) * counts - 2 * logliks,
        statistic=[np.nan, statistic],
        df=[np.nan, df],
        pvalue=[np.nan, weights @ tails if statistic else 1.0],
        law=["", "mixture" if boundary else "chi-square"],
    )
    return noted(table, " ".join(_remarks(methods != {method}, same_mean, bool(boundary))))


def _remarks(is_refitted: bool, same_mean: bool, on_boundary: bool) -> Iterator[str]:
    if is_refitted:
        cause = "one fit used it" if same_mean else "the fixed effects differ"
        yield f"The likelihoods are by ML, as {cause}."
    if on_boundary:
        yield "A variance of zero is on the boundary, so the law is a mixture of chi-squares."
    if not same_mean:
        yield "With few groups this p-value is too small: the larger result's F tests are not."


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


def _not_nested(smaller: Candidate, larger: Candidate, part: str) -> InputError:
    return InputError(
        f"The models are not nested: the {part} of {quote(smaller.name)} are no special case of "
        f"those of {quote(larger.name)}. Compare their AIC instead, from fits by ML."
    )


def _contains_mean(larger: Matrices, smaller: Matrices) -> bool:
    shift = smaller.offset - larger.offset
    joint = aliasing(np.column_stack([larger.fixed, smaller.fixed, shift]))
    return len(joint.kept) == larger.fixed.shape[1]


def _boundary(smaller: Candidate, larger: Candidate) -> list[int] | None:
    """The sizes of the larger model's covariances that are zero in the smaller, if it is nested."""
    rng, model = np.random.default_rng(0), larger.fitted.model
    count = len(observed(larger.matrices))
    probes = rng.normal(size=(min(_MOST_PROBES, -(-_PROBE_ENTRIES // count)), count))

    def image(candidate: Candidate, components: dict[str, np.ndarray]) -> np.ndarray:
        """The data's covariance times the probes."""
        whole = data_covariance(candidate.matrices, candidate.fitted.model, components)
        return np.concatenate([whole.times(x) for x in probes])

    arbitrary = {}
    for name, unit in _units(smaller).items():
        domain = smaller.fitted.model.space().components[name]
        arbitrary[name] = unit @ domain.constrain(rng.uniform(-0.5, 0.5, domain.size))[0] @ unit.T
    units = _units(larger)
    zeros, images = {name: 0 * unit for name, unit in units.items()}, []
    for name, row, column in model.entries:
        entry = np.outer(units[name][:, row], units[name][:, column])
        images.append(image(larger, zeros | {name: entry + entry.T * (row != column)}))
    target = image(smaller, arbitrary)
    entries = np.linalg.lstsq(np.transpose(images), target)[0]
    if np.linalg.norm(entries @ images - target) > _ROUNDING * np.linalg.norm(target):
        return None

    for (name, row, column), value in zip(model.entries, entries, strict=True):
        zeros[name][row, column] = value
    sizes = []
    for term in model.terms:
        roots = np.linalg.eigvalsh(zeros[term.name]) / abs(entries).max()
        most = len(roots) if term.rank is None else term.rank
        if roots[0] < -_ROUNDING or (size := most - np.sum(roots > _ROUNDING)) < 0:
            return None
        sizes += [int(size)] * bool(size)
    return sizes


def _units(candidate: Candidate) -> dict[str, np.ndarray]:
    """For each component, a root of one that adds about 1 to the variance of a value."""
    model, terms = candidate.fitted.model, candidate.matrices.random
    each = np.eye(model.responses)
    units = {}
    for term in terms:
        root = np.linalg.inv(np.linalg.qr(term.design / len(term.design) ** 0.5, mode="r"))
        units[term.name] = np.kron(root / np.sqrt(scale(term)), each)
    return units | {"residual": each / np.sqrt(error_scale(model.weights))}


def _mixture(boundary: list[int], df: int) -> np.ndarray:
    """The weights of chi-squares on 0 to `df` degrees of freedom.

    Each covariance on the boundary is taken to be estimated apart from the others.
    """

    def cone(size: int) -> Any:
        if size <= laws.MAX_CONE_DIMENSION:
            return laws.cone_weights(size)
        return np.r_[np.zeros(size * (size + 1) // 2 - 1), 0.5, 0.5]  # an upper bound

    weights = functools.reduce(np.convolve, map(cone, boundary), np.ones(1))
    if len(weights) > df + 1:  # The larger model has too few parameters to fill that boundary.
        weights = np.array([0.5, 0.5])
    return np.pad(weights, (df + 1 - len(weights), 0))
