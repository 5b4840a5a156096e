"""A formula and a table to the engine's `Mixed`, or to a message on why there is none."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jvarcomp.analyze.designs.mixed.refusals import effects_by_level, explain
from jvarcomp.analyze.designs.mixed.related import by_name, scale
from jvarcomp.analyze.formula import Formula, Matrices, RandomTerm
from jvarcomp.analyze.formula.aliasing import aliasing
from jvarcomp.analyze.formula.coding import INTERCEPT
from jvarcomp.analyze.formula.terms import names
from jvarcomp.analyze.reading import InputError, Table
from jvarcomp.analyze.reading.errors import counted, listing, quote
from jvarcomp.analyze.report.description import share
from jvarcomp.core.checks import Refusal
from jvarcomp.mixed import Mixed, PatternError, Term


class Hypothesis(NamedTuple):
    """That a random `term`, or these `slopes` of it, has no variance."""

    label: str
    term: str
    slopes: tuple[int, ...] = ()


def columns(formula: Formula, weights: Any) -> list[str]:
    """The names that the table may be asked for."""
    return [*names(formula.responses), *formula.predictors(), *[weights] * isinstance(weights, str)]


def aligned(weights: Any, data: Any) -> Any:
    """A series of weights goes with a frame's rows by label, if it has the same labels."""
    if isinstance(weights, pd.Series) and isinstance(data, pd.DataFrame):
        labels = weights.index
        if labels.is_unique and len(labels) == len(data) and data.index.isin(labels).all():
            return weights.reindex(data.index)
    return weights


def read_weights(table: Table, weights: Any) -> np.ndarray | None:
    """A column of weights, or one given for each row, with NaN where it is missing or zero."""
    if weights is None:
        return None
    if isinstance(weights, str):
        values = table.numbers(weights)
    else:
        rows = len(table.with_skipped_rows(np.zeros(len(table))))
        try:
            values = np.array(weights, float).reshape(rows)
        except (TypeError, ValueError):
            raise InputError(
                f"The weights must be a column's name, or a number for each of the {rows:,} rows."
            ) from None
        values = values if rows == len(table) else values[table.kept]
    if (is_wrong := (values < 0) | np.isinf(values)).any():
        row = int(is_wrong.argmax())
        raise InputError(
            f"The weight on {table.place(row)} is {values[row]:g}, and weights must be positive "
            "and finite. Correct it, or make it 0 to drop the row."
        )
    if not (values > 0).any():
        raise InputError("No row has a positive weight. Check the column of weights.")
    for fault, dropped in {"no weight": np.isnan(values), "a weight of 0": values == 0}.items():
        if dropped.any():
            table.note(
                f"Dropped {counted(dropped.sum(), 'row')} with {fault} "
                f"(the first is {table.place(int(dropped.argmax()))})."
            )
    return np.where(values > 0, values, np.nan)


def hold_unseen_covariances(matrices: Matrices, table: Table) -> Matrices:
    """Make diagonal each term of which no level has two effects, such as `(0 + arm | id)`.

    Its covariances are not in the likelihood, so they cannot be estimated and need not be.
    """
    terms = list(matrices.random)
    for index, term in enumerate(terms):
        is_free = term.structure == "us" and term.rank is None and term.relationship is None
        if not is_free or len(term.effects) == 1 or matrices.responses.shape[1] > 1:
            continue
        if INTERCEPT not in term.effects and effects_by_level(term).astype(bool).sum(1).max() == 1:
            terms[index] = term._replace(structure="diag")
            table.note(
                f"No level of {quote(term.factor)} has more than one of {listing(term.effects)}, "
                "so each has its variance, but their covariances cannot be estimated. They are "
                "shown as 0, and do not affect the fit."
            )
    return matrices._replace(random=terms)


def mixed_model(
    matrices: Matrices,
    weights: np.ndarray | None,
    method: str,
    responses: Sequence[str] = ("",),
    rank: int | None = None,
) -> Mixed:
    """The model of these rows, if they can identify it.

    `rank` bounds that of the related terms, or of all the terms if none is related, unless they
    have bounds of their own.
    """
    rows, coefficients = matrices.fixed.shape
    if rows <= coefficients:
        raise InputError(
            f"The {counted(coefficients, 'fixed effect')} leave nothing of the "
            f"{counted(rows, 'row')} to estimate a variance. Use fewer terms or more rows."
        )
    terms, has_relatives = [], any(x.relationship is not None for x in matrices.random)
    for term in matrices.random:
        if not np.ptp(term.groups.codes):
            raise InputError(
                f"{quote(term.factor)} has just one level, so its variance cannot be estimated. "
                "Leave out its random term."
            )
        design = None if term.effects == (INTERCEPT,) else term.design
        bound = term.rank
        if bound is None and (term.relationship is not None) == has_relatives:
            bound = rank
        if bound is not None:
            bound = min(bound, len(term.effects) * len(responses))
        try:
            codes, kin = term.groups.codes, term.relationship
            terms.append(Term(term.name, codes, design, bound, kin, term.structure))
        except Refusal as refusal:
            raise by_name(refusal, term) from refusal
    seen = ~np.isnan(matrices.responses)
    try:
        model = Mixed(
            matrices.fixed,
            tuple(terms),
            len(responses),
            None if weights is None else weights[matrices.rows],
            method,
            observed=None if seen.all() else seen,
            residual=matrices.residual and matrices.residual.residual(),
        )
        # A term that the fixed effects absorb has a maximum under ML, but a meaningless one.
        if error := model.replace(method="reml").unidentified():
            raise error
    except PatternError as error:
        if error.kind == "residual":
            raise InputError(matrices.residual.explain(error, seen.any(1))) from error
        raise InputError(explain(error, matrices, responses)) from error
    return model


def require_variation(fixed: np.ndarray, values: np.ndarray, responses: Sequence[str]) -> None:
    """Refuse a response that the fixed effects and the earlier responses determine exactly."""
    complete, count = ~np.isnan(values).any(1), fixed.shape[1]
    if complete.sum() <= count + len(responses):
        return
    kept, relations, _ = aliasing(np.hstack([fixed, values])[complete])
    if determined := set(range(count, count + len(responses))) - set(kept):
        column = min(determined)
        own, sizes = column - count, np.abs(values[complete]).max(0)
        others = [
            responses[i - count]
            for i, weight in zip(kept, relations[:, column], strict=True)
            if i >= count and abs(weight) * sizes[i - count] > 1e-6 * sizes[own]
        ]
        if others:
            fault = f"is a linear combination of {listing(others)} and the fixed effects"
        elif np.ptp(values[complete, own]):
            fault = "is fitted exactly by the fixed effects"
        else:
            fault = "is constant"
        raise InputError(
            f"The response {quote(responses[own])} {fault}, so no variance is left to estimate. "
            "Leave it out, or check that it is a measurement."
        )


def hypotheses(terms: Sequence[RandomTerm]) -> Iterator[Hypothesis]:
    """Each whole term, and then each of the slopes that it has beside others."""
    for term in terms:
        yield Hypothesis(term.name, term.name)
        for slope in dict.fromkeys(term.owners):
            own = tuple(i for i, owner in enumerate(term.owners) if owner == slope)
            if slope and len(own) < len(term.owners):
                yield Hypothesis(f"{slope} | {term.factor}", term.name, own)


def error_scale(weights: np.ndarray | None) -> float:
    """What turns the residual variance into that of the errors, averaged over these rows."""
    return 1.0 if weights is None else float(np.mean(1 / weights))


def variance_parts(
    terms: Sequence[RandomTerm], weights: np.ndarray | None = None, residual: Any = None
) -> Callable[..., list[np.ndarray]]:
    """What maps the components to what each adds to a row's covariance, averaged over the rows.

    Components are (..., size, size), with the residual last. Parts are (..., responses, responses).
    `weights` are (rows,), or (..., rows) for fits with weights of their own. Rows of weight 0 are
    left out of the average. `residual` is that of the `Matrices`.
    """
    places, multiples = (np.zeros(1, int), np.ones(1)) if residual is None else residual.variances()
    if weights is None:
        weights = np.ones(len(terms[0].design) if terms else len(places))
    shares = (weights > 0) / np.count_nonzero(weights, -1, keepdims=True)

    def moments(design: np.ndarray) -> np.ndarray:
        """The columns' mean products, (..., slopes, slopes)."""
        return np.stack([shares @ (column[:, None] * design) for column in design.T], -1)

    scales = shares * multiples / np.where(weights > 0, weights, 1)
    size = 1 if residual is None else len(residual.labels())
    errors = np.stack([np.sum(scales * (places == i), -1) for i in range(size)], -1)
    errors = errors[..., None] * np.eye(size)
    products = [scale(term) * moments(term.design) for term in terms] + [errors]

    def added(product: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        slopes, size = product.shape[-1], covariance.shape[-1]
        parts = covariance.reshape(*covariance.shape[:-2], slopes, size // slopes, slopes, -1)
        return np.einsum("...st,...sitj->...ij", product, parts)

    return lambda *components: list(map(added, products, components))


def share_functions(
    terms: Sequence[RandomTerm], weights: np.ndarray | None = None, residual: Any = None
) -> list[Callable[..., np.ndarray]]:
    """For each term and then the residual, what maps the components to its share."""
    to_parts = variance_parts(terms, weights, residual)

    def portion(index: int, *components: np.ndarray) -> np.ndarray:
        parts = to_parts(*components)
        return share(parts[index], *parts)

    return [functools.partial(portion, index) for index in range(len(terms) + 1)]
