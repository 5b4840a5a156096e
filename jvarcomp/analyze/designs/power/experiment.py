"""A planned study at one size: how its replicates are drawn, and each analysis's test."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jvarcomp.analyze.designs.power.dropout import Dropout
from jvarcomp.analyze.designs.power.planned import PlannedDesign, Template, contrasts
from jvarcomp.analyze.designs.power.resizing import is_nested, is_within
from jvarcomp.analyze.reading import InputError
from jvarcomp.analyze.reading.errors import quote
from jvarcomp.backend.arrays import Array, xp
from jvarcomp.mixed import MixedParams, MixedStats
from jvarcomp.mixed.inference.maximum import Reduced
from jvarcomp.mixed.residual import OVER_VISITS
from jvarcomp.mixed.solvers.strata import Strata
from jvarcomp.mixed.solvers.visits import Visits
from jvarcomp.montecarlo.sources import source
from jvarcomp.sampling import keys

# With more rows than this in one subject of each kind, counting the kinds saves nothing.
_MOST_EXAMPLE_ROWS = 2000


class Trial(NamedTuple):
    """A `test`, and a function from a key to the statistics of one replicate."""

    test: Any
    draw: Callable[[Array], Any]


class Experiment:
    """The `analyses` of data from the first of them, with the `truth` as its parameters.

    It is refused if the `sizes` cannot identify all their models.
    """

    def __init__(
        self,
        analyses: Mapping[str, Template],
        truth: MixedParams,
        dropout: Dropout | None,
        sizes: Mapping[str, int],
    ) -> None:
        self._template, self._truth, self._dropout = next(iter(analyses.values())), truth, dropout
        self.sizes = dict(sizes)
        self.designs: dict[str, PlannedDesign] = {}
        where = ", ".join(f"{size:,} of {quote(name)}" for name, size in sizes.items())
        try:
            self._repetition = self._template.repetition(sizes)
            for name, template in analyses.items():
                self.designs[name] = template.planned(self._repetition)
        except InputError as error:
            which = f", for the analysis {quote(name)}" if self.designs else ""
            raise InputError(f"With {where or 'the rows as they are'}{which}: {error}") from error
        self._own = next(iter(self.designs.values()))
        self._shifts = {
            name: (self._template.matrices.offset - x.matrices.offset)[self._repetition.source]
            for name, x in analyses.items()
        }

    def trial(self, analysis: str, term: Any, df: str | None) -> Trial:
        """One analysis's test of a term. Every trial has the same data for the same key."""
        # A bootstrap, and the choice of a random term's test, depend on which rows are left.
        needs_rows = self._dropout is not None and (df == "bootstrap" or self.is_random(term))
        if needs_rows or len(self.designs) > 1:
            return self._trial_on_rows(analysis, term, df)
        return self.direct_trial(term, df)

    def is_random(self, term: Any) -> bool:
        return contrasts(self._template.matrices, term) is None

    def direct_trial(self, term: Any, df: str | None) -> Trial:
        """The first analysis's test, on statistics that are drawn with no rows where possible."""
        if self._dropout is None:
            test = self._own.test(term, df)
            return Trial(test, source(test, self._truth))
        if self._by_kind is None:
            return self._trial_on_rows(next(iter(self.designs)), term, df)
        examples, draw = self._by_kind
        return Trial(examples.test(term, df), draw)

    def _trial_on_rows(self, analysis: str, term: Any, df: str | None) -> Trial:
        design, dropout, shift = self.designs[analysis], self._dropout, self._shifts[analysis]
        if dropout is not None:
            subjects = self._repetition.levels(dropout.subject, dropout.subjects)
            times = dropout.times[self._repetition.source]

        def draw(key: Array) -> Any:
            data_key, dropout_key = keys.split(key)
            values = self._own.model.sample(data_key, self._truth) + shift[:, None]
            if dropout is None:
                return MixedStats(values)
            is_seen = dropout.remaining_rows(dropout_key, subjects, times)
            return design.model.reduce(xp.where(is_seen[:, None], values, np.nan))

        return Trial(design.test(term, df), draw)

    @functools.cached_property
    def _by_kind(self) -> tuple[PlannedDesign, Callable[[Array], Reduced]] | None:
        """If subjects are independent, dropout only changes how many there are of each kind.

        This is then a design with examples of every kind, and the draws of its statistics.
        """
        dropout, template, repetition = self._dropout, self._template, self._repetition
        assert dropout is not None
        own = dropout.subjects
        are_independent = all(
            is_within(name, codes, dropout.subject, own)
            for name, codes in template.groupings.items()
        )
        are_copies = not any(
            name != dropout.subject and is_nested(codes, own)
            for name, codes in repetition.factors.items()
        )
        subjects, originals = repetition.levels(dropout.subject, own), own[repetition.source]
        enrolled = np.bincount(originals[np.unique(subjects, return_index=True)[1]])
        first = subjects[np.unique(originals, return_index=True)[1]]
        rows, times = np.flatnonzero(np.isin(subjects, first)), len(dropout.shares)
        errors = template.matrices.residual
        has_strata = errors is None or (errors.subjects and errors.structure in OVER_VISITS)
        if not (are_independent and are_copies and has_strata) or len(rows) > _MOST_EXAMPLE_ROWS:
            return None
        # Two examples of each subject for each last time, so that they identify the model.
        copy, place = np.nonzero(
            dropout.times[repetition.source[rows]] <= np.arange(2 * times)[:, None] % times
        )
        examples = template.planned(repetition.copied(rows[place], dropout.subject, own, copy))
        design = examples.model.design
        strata = Strata.of(design.with_visit_term if errors else design, by_kind=True)
        strata = strata.restricting() if template.method == "reml" else strata
        membership = np.zeros((len(enrolled), times, len(strata.units)))
        membership[originals[rows[place]], copy % times, strata.kinds] = 1
        coefficients = self._truth.coefficients.ravel()
        components = [self._truth.components[name] for name in examples.model.names]

        def draw(key: Array) -> Reduced:
            data_key, dropout_key = keys.split(key)
            leaving = dropout.leaving_counts(dropout_key, enrolled)
            counted = strata.with_counts(xp.einsum("st,stk->k", leaving, membership))
            solver = Visits(counted) if errors else counted
            statistics = solver.draw_statistics(data_key, coefficients, components)
            return Reduced(statistics, examples.model.estimator.replace(solver=solver))

        return examples, draw
