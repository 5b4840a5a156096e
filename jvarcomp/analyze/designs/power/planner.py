"""The power of each analysis at each size, and the search for the smallest size with enough."""

import collections
import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy import special

from jvarcomp.analyze.designs.power.dropout import Dropout
from jvarcomp.analyze.designs.power.experiment import Experiment
from jvarcomp.analyze.designs.power.planned import PlannedDesign, Template
from jvarcomp.analyze.reading import InputError
from jvarcomp.analyze.reading.errors import quote
from jvarcomp.core.contract import Assessment, Status
from jvarcomp.mixed import MixedParams, MixedStats
from jvarcomp.montecarlo import rates
from jvarcomp.montecarlo.routes import Work
from jvarcomp.montecarlo.runner import Replicates
from jvarcomp.montecarlo.sample_size import least_size
from jvarcomp.sampling import keys

# The approximation is averaged over so many patterns of dropout, which no seed changes.
_PATTERNS = 64
# A search with no limit of its own stops at about this many rows, so that it fails quickly.
_MOST_SEARCHED_ROWS = 200_000
# About how many sizes a search simulates.
SEARCHED_SIZES = 5


class Row(NamedTuple):
    """One analysis's test of one term at some sizes. `replicates` are None unless they are kept."""

    sizes: dict[str, int]
    analysis: str
    term: str
    approximate: float
    power: float = np.nan
    error: float = np.nan
    boundary: float = np.nan
    degenerate: int = 0
    not_converged: int = 0
    replicates: pd.DataFrame | None = None


@dataclasses.dataclass
class Planner:
    """All that defines a study but its sizes. The data come from the first of the `analyses`.

    Attributes:
        terms: what to test, by label.
        points: about how many sizes will be simulated, which could share compiled code.
        advance: is told of each batch of replicates.
    """

    analyses: Mapping[str, Template]
    truth: MixedParams
    dropout: Dropout | None
    terms: Mapping[str, Any]
    df: str | None
    level: float
    key: Any
    draws: int
    keep: bool
    points: int
    advance: Callable[[int], object]

    def __post_init__(self) -> None:
        self._works: dict[Any, Work] = collections.defaultdict(lambda: Work(self.points))

    def experiment(self, sizes: Mapping[str, int]) -> Experiment:
        return Experiment(self.analyses, self.truth, self.dropout, sizes)

    def rows(self, experiment: Experiment) -> list[Row]:
        """A row for each analysis and term. Only the true model has an approximation."""
        rows = []
        for index, analysis in enumerate(self.analyses):
            for label, term in self.terms.items():
                approximate = np.nan if index else self._approximate(experiment, term)
                row = Row(experiment.sizes, analysis, label, approximate)
                rows.append(self._simulated(row, experiment) if self.draws else row)
        return rows

    def search(
        self, factor: str, others: Mapping[str, int], target: float, largest: int | None
    ) -> list[Row]:
        """The rows of the sizes tried, up to the least at which the first test reaches `target`."""
        template, term = next(iter(self.analyses.values())), next(iter(self.terms.values()))
        count = int(template.codes(factor).max()) + 1
        rows_a_level = len(template.repetition({**others, factor: count}).source) / count
        most = max(count, int(_MOST_SEARCHED_ROWS / rows_a_level))
        experiments: dict[int, Experiment] = {}
        tried: dict[int, list[Row]] = {}

        def approximate(size: int) -> float:
            experiments[size] = self.experiment({factor: size, **others})
            return self._approximate(experiments[size], term)

        def simulated(size: int) -> float:
            experiment = experiments.get(size) or self.experiment({factor: size, **others})
            tried[size] = self.rows(experiment)
            return tried[size][0].power if self.draws else tried[size][0].approximate

        def least(power_at: Callable[[int], float], largest: int, first: int) -> int:
            size, powers = least_size(power_at, target, self.level, largest, first, InputError)
            if size is None:
                raise _out_of_reach(factor, others, target, powers, largest < most)
            return size

        largest = largest or most
        size = min(max(count, 16), largest)
        if not math.isnan(approximate(max(size, count))):
            size = least(approximate, largest, size)
        elif not self.draws:
            raise InputError("A random term's power has no approximation. Give draws above 0.")
        size = least(simulated, largest, size)
        return [row for own in sorted(tried) if own <= size for row in tried[own]]

    def _approximate(self, experiment: Experiment, term: Any) -> float:
        """The power by the noncentral F law, or NaN for a random term."""
        if experiment.is_random(term):
            return np.nan
        test, draw = experiment.direct_trial(term, None)
        if self.dropout is None:
            noncentrality, numerator_df, df = test.noncentral(self.truth)
        else:
            noncentrality, numerator_df, df = Replicates(
                keys.key(0), lambda key: test.noncentral(self.truth, draw(key)), _PATTERNS
            ).stack()
        critical = special.fdtri(numerator_df, df, 1 - self.level)
        # SciPy gives NaN for a chance of missing that is far below rounding error.
        missing = special.ncfdtr(numerator_df, df, noncentrality, critical)
        missing = np.where(np.isnan(missing) & (noncentrality > critical), 0, missing)
        return float(1 - np.ma.masked_invalid(missing).mean())

    def _simulated(self, row: Row, experiment: Experiment) -> Row:
        trial = experiment.trial(row.analysis, self.terms[row.term], self.df)

        def replicate(key: Any) -> Any:
            assessed = rates.assess(trial.test, self.level, trial.draw(key), key)
            return assessed.pvalue, assessed.fit.status, assessed if self.keep else None

        # Replicates that have rows would be compiled anew at each size.
        has_rows = isinstance(trial.draw(self.key), MixedStats)
        work = Work(1) if has_rows else self._works[row.analysis, row.term]
        replicates = Replicates(self.key, replicate, self.draws, work=work, heavy=True)
        if self.keep:
            replicates.require_room("ask for fewer draws, or leave out keep")
        rejected, endings, kept = 0, np.zeros(len(Status), int), []
        for _, (pvalues, statuses, assessed) in replicates.chunks():
            rejected += np.sum(pvalues <= self.level)
            statuses = np.where(np.isnan(pvalues), Status.DEGENERATE, statuses)
            endings += np.bincount(statuses, minlength=len(Status))
            kept.append(assessed)
            self.advance(len(pvalues))
        count = np.float64(self.draws - endings[Status.DEGENERATE])
        power, error = rates.rejection_rate([rejected] * 3, count)
        assessed = jax.tree.map(lambda *x: np.concatenate(x), *kept)
        return row._replace(
            power=power,
            error=error,
            boundary=endings[Status.BOUNDARY] / count,
            degenerate=int(endings[Status.DEGENERATE]),
            not_converged=int(endings[Status.NOT_CONVERGED]),
            replicates=_frame(assessed, experiment.designs[row.analysis]) if self.keep else None,
        )


def _frame(assessed: Assessment, design: PlannedDesign) -> pd.DataFrame:
    """A row for each replicate, with its test and its estimates."""
    statistic, pvalue, fit = assessed
    statuses = np.array([x.name.lower().replace("_", " ") for x in Status], object)
    columns = {
        "replicate": np.arange(len(pvalue)),
        "status": statuses[fit.status],
        "statistic": statistic,
        "pvalue": pvalue,
    }
    estimates = fit.params.coefficients[:, :, 0].T
    columns |= {f"estimate: {x}": y for x, y in zip(design.coefficients, estimates, strict=True)}
    for name, effects in design.effects.items():
        matrices = fit.params.components[name]
        for i, j in np.transpose(np.tril_indices(len(effects))).tolist():
            entry = f"variance: {name}" if i == j else f"covariance: {name}"
            within = ", ".join(dict.fromkeys([effects[j], effects[i]]))
            columns[entry + f" [{within}]" * (len(effects) > 1)] = matrices[:, i, j]
    return pd.DataFrame(columns)


def _out_of_reach(
    factor: str,
    others: Mapping[str, int],
    target: float,
    powers: Mapping[int, float],
    is_limited: bool,
) -> InputError:
    size, beside = max(powers), "".join(f" and {n:,} of {quote(x)}" for x, n in others.items())
    cure = f"Allow more levels of {quote(factor)}"
    if not is_limited:
        cure = (
            "The effect is very small, or the variance of another factor limits the power however "
            "many there are. Give that factor more levels, or search further with a range of sizes"
        )
    return InputError(
        f"A power of {target:g} cannot be reached: it is only {powers[size]:.3f} with {size:,} of "
        f"{quote(factor)}{beside}. {cure}, or lower the target."
    )
