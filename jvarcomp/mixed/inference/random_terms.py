"""Tests of the components: mainly that a term, or some of its slopes, has no variance.

That hypothesis is on the boundary, where a likelihood ratio is not chi-square. The first of
these that the design allows is used:

1. the ratio of two mean squares of a balanced design, which is exactly F;
2. Wald's ratio, with every term taken as fixed, which is exactly F (or Wilks's) in any design;
3. the restricted likelihood ratio, against its law simulated from the term's spectrum, which is
   exact for a model's only term, or else against a mixture of chi-squares.

The choice is made once for a design. What is chosen is a pure function of a `Maximum`.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jvarcomp.backend.arrays import Array, on_numpy, xp
from jvarcomp.core.contract import Fit
from jvarcomp.core.pytree import Pytree, leaf
from jvarcomp.mixed.inference.balance import Balance
from jvarcomp.mixed.inference.maximum import Maximum
from jvarcomp.mixed.inference.null_models import with_plain_errors, without
from jvarcomp.mixed.inference.ratio_laws import Mixture, SpectralLaw, spectrum
from jvarcomp.mixed.inference.result import TestResult, f_test
from jvarcomp.mixed.inference.wald import Regression, WaldTest
from jvarcomp.mixed.structures import named
from jvarcomp.mixed.uncertainty import generalised_inverse

SPECTRUM_DRAWS = 20_000

BEYOND_DOUBT = 1e-9
"""A p-value so small that no better law could change the conclusion."""

# A term with more levels has a spectrum that is slow to find, and a law close to the mixture.
_MOST_LEVELS = 2000
# Beside other terms that law is itself approximate, and so is worth less time.
_MOST_LEVELS_BESIDE_OTHERS = 800

# Up to so many rows a null model keeps the tested term, at a rank of zero, and so needs no new
# solver or statistics. With more, it repays dropping the term.
_MOST_ROWS_TO_KEEP = 2000

# An error variance estimated on so many df is as good as known.
_AS_IF_KNOWN = 10**6

# Two maxima that differ by less than the search's tolerance are the same.
_LEAST_GAIN = 5e-9


class MeanSquareRatio(Pytree):
    """The ratio of two mean squares on `dfs`, expected to be `multiples @ variances`."""

    multiples: Array = leaf()
    dfs: tuple[float, float] = leaf()

    def __call__(self, maximum: Maximum) -> TestResult:
        def test(coordinates: Array, step: Array, directions: Array) -> TestResult:
            above, below = self.multiples @ ((coordinates + step) @ directions)
            # Rounded data can make either mean square exactly zero.
            least = 1e-13 * (coordinates @ directions)[-1]
            return f_test(xp.where(above <= least, 0, above) / xp.maximum(below, least), *self.dfs)

        at = maximum.restricted
        return at.map(test, at.uncertainty.coordinates, at.step, at.expansion.directions)


class LikelihoodRatio(Pytree):
    """The restricted likelihood ratio against the `null` model, which `Maximum.refit` takes.

    It is referred to the `mixture`, unless there is a `spectral` law for the `term`.
    """

    null: Any = leaf()
    mixture: Mixture
    term: str = ""
    spectral: SpectralLaw | None = None

    def __call__(self, maximum: Maximum) -> TestResult:
        return self.refer(maximum, maximum.restricted.refit(self.null))

    def refer(self, maximum: Maximum, null_fit: Fit) -> TestResult:
        """The result, given the null model's fit."""
        statistic = self.statistic(maximum, null_fit)
        if self.spectral is None:
            return maximum.map(self.mixture, statistic)
        return maximum.map(self.spectral, statistic, self.variance_inflation(maximum, null_fit))

    def statistic(self, maximum: Maximum, null_fit: Fit) -> Array:
        """Twice the gain in the restricted log-likelihood."""
        gain = maximum.restricted.fit.loglik - null_fit.loglik
        return maximum.map(lambda x: xp.where(x < _LEAST_GAIN, 0, 2 * x), gain)

    def variance_inflation(self, maximum: Maximum, null_fit: Fit) -> Array:
        """What a `SpectralLaw` needs to know of the other terms, or None if there are none."""
        maximum = maximum.restricted
        estimator, names = maximum.estimator, maximum.model.names
        if sum(x.rank != 0 for x in maximum.model.terms) == 1 or estimator.solver.is_averaged:
            return None
        zero = 0 * maximum.fit.params.components[self.term]
        at_null = maximum.expand([null_fit.params.components.get(x, zero) for x in names])
        own = list(estimator.owners).index(names.index(self.term))
        is_free = xp.asarray(estimator.bounds)[estimator.owners] > 0

        def inflation(information: Array) -> Array:
            information = xp.where(is_free[:, None] & is_free[None], information, 0)
            return information[own, own] * generalised_inverse(information)[own, own]

        return maximum.map(inflation, at_null.expected)


class TermTests:
    """The tests of one design, with this mask (rows, responses) of `observed` values.

    What depends on the design alone is worked out once, however many fits are tested.
    """

    def __init__(
        self, model: Any, observed: Any = None, *, draws: int | None = None, seed: int = 0
    ) -> None:
        self._model, self._draws, self._seed = model, draws or SPECTRUM_DRAWS, seed
        self._regression = Regression(model, observed)
        self._terms = {term.name: term for term in model.terms}
        self._known: dict[tuple[Any, ...], Any] = {}

    def best(self, maximum: Maximum, term: str, slopes: Sequence[int] = ()) -> TestResult:
        """Test the whole of a `term`, or these columns of its design."""
        exact = self._exact(maximum.balance, term, tuple(slopes))
        return exact(maximum) if exact else self.ratio(maximum, term, slopes)

    def choose(self, balance: Balance, term: str) -> Any:
        """The `best` test of a whole term, as a pytree that maps any `Maximum` to its result."""
        if exact := self._exact(balance, term, ()):
            return exact
        test = self._once(self.likelihood_ratio, term, (), True)
        return test.replace(spectral=self._once(self.spectral_law, term))

    def ratio(self, maximum: Maximum, term: str, slopes: Sequence[int] = ()) -> TestResult:
        """The same hypothesis by the restricted likelihood ratio, whatever the design."""
        test = self._once(self.likelihood_ratio, term, tuple(slopes))
        null_fit = maximum.restricted.refit(test.null)
        result = test.refer(maximum, null_fit)
        if not np.any(result.pvalue > BEYOND_DOUBT):  # That spares an eigendecomposition.
            return result
        return test.replace(spectral=self._once(self.spectral_law, term)).refer(maximum, null_fit)

    def rank(self, maximum: Maximum, term: str, rank: int) -> TestResult:
        """Test that a term's covariance has at most this rank, taking its roots to be large."""
        size = self._terms[term].slopes * self._model.responses
        return LikelihoodRatio(self._bounds(term, rank), Mixture.of_matrix(size - rank))(maximum)

    def likelihood_ratio(
        self, term: str, slopes: tuple[int, ...], keep: bool = False
    ) -> LikelihoodRatio:
        """The test of a term or of its `slopes`, with no spectral law yet.

        Args:
            keep: keep a whole term in the null model at a rank of zero, even with many rows.
        """
        model = self._model.replace(method="reml")
        mixture = _mixture(self._terms[term], len(slopes), model.responses)
        # Sparse equations of three terms are hardly cheaper without one, and their order is known.
        keep = keep or (len(model.terms) > 2 and model.estimator.solver.needs_host)
        if slopes or not (keep or len(model.fixed) <= _MOST_ROWS_TO_KEEP):
            return LikelihoodRatio(without(model, term, slopes), mixture, term)
        return LikelihoodRatio(self._bounds(term, 0), mixture, term)

    def spectral_law(self, name: str) -> SpectralLaw | None:
        """The law for a term that is one variance, unless it has too many levels."""
        term, regression = self._terms[name], self._regression
        own, basis = regression.effects[name], regression.basis
        most = _MOST_LEVELS if len(self._terms) == 1 else _MOST_LEVELS_BESIDE_OTHERS
        if term.slopes * self._model.responses > 1 or own.levels > most:
            return None
        errors = self._model.residual and self._model.residual.structure
        if errors not in (None, "known"):
            return None
        related = None
        if term.relationship is not None:
            levels = np.unique(np.asarray(term.levels)[regression.rows])
            related = term.relationship[np.ix_(levels, levels)]
        roots = spectrum(own, basis, related)
        residual_df = _AS_IF_KNOWN if errors else len(basis) - basis.shape[1] - len(roots)
        return SpectralLaw(roots, residual_df, self._draws, self._seed)

    def _once(self, method: Callable[..., Any], *arguments: Any) -> Any:
        """A method's cached value. A cache of the bound method would keep `self` in a cycle."""
        if (key := (method.__name__, *arguments)) not in self._known:
            with on_numpy():
                self._known[key] = method(*arguments)
        return self._known[key]

    def _bounds(self, term: str, rank: int) -> np.ndarray:
        """The components' rank bounds, with this one for the term."""
        bounds = np.array(self._model.estimator.bounds)
        bounds[self._model.names.index(term)] = rank
        return bounds

    def _exact(
        self, balance: Balance, term: str, slopes: tuple[int, ...]
    ) -> MeanSquareRatio | WaldTest | None:
        if self._terms[term].relationship is not None:  # Wald's test would ignore who is related.
            return None
        balanced = _mean_square_ratio(balance, self._model.names.index(term))
        return balanced or self._once(self._regression.wald_test, term, slopes)


def residual_test(maximum: Maximum) -> TestResult:
    """The test of a structure of the errors against independent errors of one variance."""
    model = maximum.restricted.model
    count = model.structures[-1].count - 1
    # Only a correlation that decays in continuous time cannot pass through zero.
    is_bounded = model.residual.structure == "exp"
    law = Mixture.at_most(count) if is_bounded else Mixture((count,), (1.0,))
    return LikelihoodRatio(with_plain_errors(model), law)(maximum)


def _mixture(term: Any, slopes: int, responses: int) -> Mixture:
    """The limiting law when so many of a term's slopes have no variance, or with 0 all of them."""
    size = term.slopes * responses
    tested = slopes * responses or size
    if term.structure == "us":
        return Mixture.of_matrix(tested, tested * (size - tested))
    if term.structure == "diag":
        return Mixture.of_variances(tested)
    left = named(term.structure, size - tested).count if tested < size else 0
    return Mixture.at_most(named(term.structure, size).count - left)


def _mean_square_ratio(balance: Balance, index: int) -> MeanSquareRatio | None:
    """The test of the component with this index, by two strata that differ in it alone."""
    if (strata := balance.mean_squares) is None:
        return None
    own = np.arange(len(strata.df)) == index
    # For each pair of strata, whether each component adds alike to both.
    alike = np.isclose(strata.multiples[:, None], strata.multiples, 1e-6, 0)
    has_term = strata.multiples[:, own] > 0
    pairs = np.argwhere((alike != own).all(-1) & has_term & ~has_term.T)
    if not len(pairs):
        return None
    return MeanSquareRatio(strata.multiples[pairs[0]], tuple(strata.df[pairs[0]].tolist()))
