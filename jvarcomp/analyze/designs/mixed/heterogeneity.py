"""The figures of a meta-analysis, for errors whose variances are known."""

import functools
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from jvarcomp.analyze.designs.mixed.model import variance_parts
from jvarcomp.analyze.formula import Matrices
from jvarcomp.analyze.report.description import Derived, Fitted, Outcome, Section
from jvarcomp.inference.intervals import Function, Interval


class Heterogeneity(NamedTuple):
    """The observed `values` (rows,), with their fixed `design` and their known `variances`."""

    matrices: Matrices
    values: np.ndarray
    design: np.ndarray
    variances: np.ndarray

    @classmethod
    def of(cls, matrices: Matrices, fitted: Fitted) -> "Heterogeneity":
        values = matrices.responses[:, 0] - matrices.offset
        return cls(matrices, values, matrices.fixed, 1 / fitted.model.design.weights)

    @property
    def df(self) -> int:
        return len(self.values) - self.design.shape[1]

    @property
    def has_a_level_a_row(self) -> bool:
        """Whether this is the usual model, in which each row has one random effect of its own."""
        terms = self.matrices.random
        if len(terms) != 1 or terms[0].relationship is not None or (terms[0].design != 1).any():
            return False
        return len(terms[0].groups.levels) == len(self.values)

    def q(self, between: float = 0.0) -> float:
        """The weighted sum of squared residuals, if each row also has this variance."""
        roots = (self.variances + between) ** -0.5
        basis, values = np.linalg.qr(roots[:, None] * self.design).Q, roots * self.values
        return float(np.sum((values - basis @ (values @ basis)) ** 2))

    def test(self) -> Outcome:
        """Cochran's Q, which is exactly chi-square if no term has a variance."""
        note = f"The statistic for heterogeneity is Cochran's Q, on {self.df:,} df."
        statistic = self.q()
        pvalue = float(special.chdtrc(self.df, statistic))
        return Outcome("no heterogeneity", statistic, pvalue, "exact", note=note, term="residual")

    def derived(self, labels: list[str]) -> list[Derived]:
        """Higgins and Thompson's figures, which set the terms against a typical known variance."""
        if not self.matrices.random:
            return []
        weights = 1 / self.variances
        leverages = np.sum(np.linalg.qr(weights[:, None] ** 0.5 * self.design).Q ** 2, 1)
        typical, to_parts = (
            self.df / (weights @ (1 - leverages)),
            variance_parts(self.matrices.random),
        )

        def between(*components: np.ndarray) -> np.ndarray:
            return np.sum(to_parts(*components)[:-1], 0)[..., 0]

        return [
            Derived("tau2", between, labels),
            Derived("I2", lambda *x: 1 - typical / (between(*x) + typical), labels),
            Derived("H2", lambda *x: 1 + between(*x) / typical, labels),
        ]

    def section(self, fitted: Fitted) -> Section:
        """All the figures in one row, for programs. The text has them in other tables."""
        components = [fitted.fit.params.components[name] for name in fitted.model.names]
        row = {x.name: x.function(*components) for x in self.derived([])}
        test = self.test()
        frame = pd.DataFrame(row | {"Q": [test.statistic], "df": self.df, "pvalue": test.pvalue})
        return Section("heterogeneity", "Heterogeneity", frame, unprinted=list(frame))

    def intervals(self, level: float, seed: int = 0) -> functools.partial[Interval]:
        """As `Strata.intervals`, if it `has_a_level_a_row`, for functions that rise with tau2.

        At the true variance `q` is chi-square, so the limits that invert it are exact.
        """
        tails = (1 - level) / 2, (1 + level) / 2
        return functools.partial(
            _at_limits, [self._solve(special.chdtri(self.df, x)) for x in tails]
        )

    def _solve(self, target: float) -> float:
        """The variance at which `q`, which falls as it grows, is this `target`; or else 0."""
        from scipy.optimize import brentq  # It is slow to import, and few reports need it.

        if self.q() <= target:
            return 0.0
        most = 2 * np.sum(self.values**2) / target  # There q is below half of it.
        return brentq(lambda x: self.q(x) - target, 0, most, xtol=1e-12 * self.variances.min())


def _at_limits(limits: list[float], function: Function, correlation: bool = False) -> Interval:
    lower, upper = (function(np.full((1, 1), x), np.ones((1, 1))) for x in limits)
    return Interval(lower, upper, np.full(len(lower), "exact", object))
