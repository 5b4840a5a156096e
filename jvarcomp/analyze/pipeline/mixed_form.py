"""A classical model of an incomplete table, with the general mixed model's inference."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from jvarcomp.analyze.options import Options
from jvarcomp.analyze.pipeline import general
from jvarcomp.analyze.report.description import Fitted, Outcome, Skipped
from jvarcomp.inference.effective_strata import effective_strata
from jvarcomp.inference.intervals import Strata
from jvarcomp.mixed import Mixed
from jvarcomp.mixed.inference.fixed_effects import FixedEffects
from jvarcomp.mixed.inference.maximum import Maximum
from jvarcomp.mixed.inference.random_terms import TermTests
from jvarcomp.models.incomplete.general import General

Contrasts = Callable[[np.ndarray], np.ndarray]
"""A linear map of a classical model's flattened means, along the first axis."""


@dataclasses.dataclass
class MixedForm:
    """The `maximum` of a general mixed model, and the ways back to a classical one.

    Attributes:
        means: (flattened means, coefficients). A mean that is held at zero has a row of zeros.
        params: the classical parameters for a matrix of each component, with any leading axes.
    """

    maximum: Maximum
    means: np.ndarray
    params: Callable[[Sequence[np.ndarray]], Any]
    options: Options

    @classmethod
    def of(cls, fitted: Fitted, options: Options) -> Self:
        """The form of an `Incomplete`'s fit, whose own tests make any bootstraps."""
        form = General(fitted.model)
        stats = form.stats(fitted.stats)

        def params(components: Sequence[np.ndarray]) -> Any:
            return form.params(dict(zip(form.model.names, components, strict=True)))

        maximum = Maximum(form.model, stats, form.fit(fitted.fit, stats))
        return cls(maximum, form.mean_map, params, dataclasses.replace(options, draws=None))

    def strata(self) -> Strata | None:
        """Effective strata, whose `components` give the classical parameters."""
        if (found := effective_strata(self.maximum)) is None:
            return None
        return found._replace(components=lambda *x: self.params(found.components(*x)))

    def t_table(
        self, contrasts: Contrasts, terms: Sequence[str], responses: Sequence[str]
    ) -> pd.DataFrame:
        """The fixed effects. One that is held at zero has no error."""
        weights = contrasts(self.means)
        held = np.count_nonzero(weights, axis=1) == 0
        weights = np.where(held[:, None], 1.0, weights)
        tests = self._fixed.t_tests(weights, self.options.confidence_level)
        table = general.t_table(tests, pd.DataFrame({"term": list(terms)}), responses)
        if held.any():
            table.loc[held, general.T_COLUMNS] = [0.0, *[np.nan] * 5, ""]
        return table

    def remarks(self, contrasts: Contrasts) -> str:
        """Where the tests of these fixed effects are known to fall short."""
        weights = contrasts(self.means)
        return general.fixed_remarks(self._fixed, weights[weights.any(1)])

    def contrast_test(self, name: str, contrasts: Contrasts) -> Outcome | Skipped:
        """The F test that these independent contrasts are all zero."""
        return general.fixed_outcome(name, self._fixed, contrasts(self.means))

    def reduction_test(self, name: str, null: Mixed) -> Outcome | Skipped:
        """The F test of all that the cells can estimate here, and the `null` model leaves out."""
        whole, kept = (_columns(x) for x in (self.maximum.model, null))
        basis, triangle = np.linalg.qr(whole)
        outside = np.linalg.qr(basis.T @ kept, mode="complete")[0][:, kept.shape[1] :]
        if not outside.size:
            return Skipped(name, "The observed cells leave it no degrees of freedom.")
        each = np.eye(self.means.shape[1] // len(triangle))
        return general.fixed_outcome(name, self._fixed, np.kron(outside.T @ triangle, each))

    def variance_test(
        self, name: str, term: int = 0, slopes: Sequence[int] = ()
    ) -> Outcome | Skipped:
        """The test of the random term with this index, or of its `slopes`."""
        maximum, own = self.maximum, self.maximum.model.terms[term].name
        return general.variance_outcome(name, self._random, maximum, own, slopes, self.options)

    @functools.cached_property
    def _fixed(self) -> FixedEffects:
        return FixedEffects(self.maximum)

    @functools.cached_property
    def _random(self) -> TermTests:
        return TermTests(self.maximum.model, seed=self.options.seed)


def _columns(model: Mixed) -> np.ndarray:
    """The fixed design, with a row for each observed value if the responses have their own."""
    fixed = np.asarray(model.fixed)
    if fixed.ndim == 2:
        return fixed
    return fixed[
        np.broadcast_to(True if model.observed is None else model.observed, fixed.shape[:2])
    ]
