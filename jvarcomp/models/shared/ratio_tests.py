"""Likelihood ratio tests between nested profile models, or nested growth curve models."""

from typing import Any, NamedTuple

from jax import Array

from jvarcomp.backend.arrays import xp
from jvarcomp.core import checks
from jvarcomp.core.checks import Refusal
from jvarcomp.core.compilation import compiled, in_blocks, shared
from jvarcomp.core.contract import Bootstrap, HypothesisTest
from jvarcomp.core.pytree import leaf
from jvarcomp.laws import FLaw, GammaRatio, gamma_terms
from jvarcomp.linalg import block_diagonal, cholesky, gram, is_definite
from jvarcomp.models.shared import within_subjects
from jvarcomp.models.shared.strata import deviance_change

Strata = tuple[Array, Array]
"""The scatter of the random terms' coordinates, and that of the errors."""


class Determinant(NamedTuple):
    """The determinant of a Wishart matrix, which a relaxed likelihood has to this power."""

    size: int
    df: int
    power: int = 1


class Covariances(NamedTuple):
    """A fit with independent errors: their covariance, and the random terms' coordinates'."""

    leading: Array
    errors: Array
    valid: Array
    rank: Any = None

    def padded(self, size: int) -> Array:
        """The covariance of the first `size` coordinates."""
        copies = (size - len(self.leading)) // len(self.errors)
        return block_diagonal(self.leading, *[self.errors] * copies) if copies else self.leading


class NestedTest(HypothesisTest):
    """`restricted` against `model`, in one of three forms.

    - "constrained": the likelihood ratio. Its law is "simulated" if it is free of the
      parameters, "bootstrap" if not, and as below if neither model has a random effect.
    - "relaxed": the same if the random effects' covariance need not be semidefinite. Its laws
      are "exact", "box", "bartlett" and "chi-square".
    - "F": the one-sided test of a single variance, whose law is "exact".

    A relaxed likelihood is at most a product of independent Wishart determinants. Each kind of
    model lists its own, and the statistic's moments are the ratio of two such lists.
    """

    restricted: Any = leaf()
    hypothesis: str
    form: str

    def __post_init__(self) -> None:
        checks.require_fit(self.model, self.null)
        checks.choice("form", self.form, ("constrained", "relaxed", "F"))
        if self.form == "relaxed":
            self._require_relaxed()
        if self.form == "F" and not self._is_one_variance:
            raise Refusal(
                'the "F" form tests a single variance against none: use "constrained" or "relaxed"'
            )

    @property
    def name(self) -> str:
        return f"{self.hypothesis} ({self.form})"

    @property
    def null(self) -> Any:
        return self.restricted

    @shared
    @in_blocks
    def statistic(self, stats: Any) -> Array:
        """The statistic in this test's `form`: a scalar, which is NaN if a fit is degenerate."""
        stats = self._check(stats)
        if self.form == "F":
            outer, inner = strata = self._strata(self.model, stats)
            ratio = (outer / inner)[0, 0] * (self.model.error_df / self.model.subject_df)
            return xp.where(self._maximum(self.model, strata).valid, ratio, xp.nan)
        return (
            self._ratio(stats, relaxed=True) if self.form == "relaxed" else self._constrained(stats)
        )

    def laws(self) -> dict[str, Any]:
        """The null laws by name, best first, as the class lists them for each form."""
        if self.form == "F":
            return {"exact": FLaw(self.model.subject_df, self.model.error_df)}
        random = self._random(self.model) or self._random(self.null)
        if self.form == "relaxed" or not (random or self.model.method == "reml"):
            signed = [(+1, x) for x in self._determinants(self.model)]
            signed += [(-1, x) for x in self._determinants(self.null)]
            terms = sum((gamma_terms(sign, *x) for sign, x in signed), ())
            return GammaRatio(terms, self._rows).laws()
        if self._random(self.null):
            return {"bootstrap": Bootstrap()}
        return {"simulated": self.pivotal_law()}

    @compiled
    def bounds(self, stats: Any) -> tuple[Array, Array]:
        """The paper's lower and upper bounds on the constrained statistic: two scalars."""
        if self.model.method == "reml":
            raise Refusal('the bounds are not for REML: set method="ml"')
        self._require_relaxed()
        stats = self._check(stats)
        relaxed = self._ratio(stats, relaxed=True)
        above, below = (
            self._rows * self._slack(model, stats) if self._random(model) else 0
            for model in (self.null, self.model)
        )
        # One sum, or XLA could round the statistic differently at each end.
        ends = relaxed + xp.stack([xp.asarray(x, relaxed.dtype) for x in (-below, above)])
        return xp.maximum(ends[0], 0), ends[1]

    def _constrained(self, stats: Any) -> Array:
        return self._ratio(stats, relaxed=False)

    def _ratio(self, stats: Any, relaxed: bool) -> Array:
        """Twice the gain in log-likelihood, from the difference of the fitted covariances."""
        if self.model.errors == "unstructured":
            value, null, valid = self._unstructured_gain(stats, relaxed)
        else:
            strata = (self._strata(x, stats) for x in (self.model, self.null))
            value, best, fitted = self._structured_gain(*strata, relaxed=relaxed)
            null, valid = fitted.padded(self._leading), best.valid & fitted.valid
        if (tested := self._tested(stats)) is not None:
            tested = tested[:, : len(null)]
            value = value + within_subjects.conditional_distance(null, tested, self._leading)
        return xp.where(valid & xp.isfinite(value), xp.maximum(value, 0), xp.nan)

    def _structured_gain(
        self, strata: Strata, null_strata: Strata, *, relaxed: bool
    ) -> tuple[Array, Covariances, Covariances]:
        """The gain on the alternative's strata, and the two fits."""
        best = self._fitted(self.model, strata, relaxed)
        null = self._fitted(self.null, null_strata, relaxed)
        (outer, inner), (outer_weight, inner_weight) = strata, self.model.weights
        value = deviance_change(best.errors, null.errors, inner, inner_weight)
        if size := len(outer):
            value = value + deviance_change(best.leading, null.padded(size), outer, outer_weight)
        return value, best, null

    def _unstructured_gain(self, stats: Any, relaxed: bool) -> tuple[Array, Array, Array]:
        """The gain on the alternative's residuals, the null's covariance, and their validity."""

        def fit(model: Any) -> within_subjects.Unstructured:
            weights = model.weights[0], self._contrast_weight(model)
            return within_subjects.maximise_unstructured(*self._split(model, stats), *weights)

        best, (scatter, contrasts) = fit(self.model), self._split(self.model, stats)
        if self.null.errors == "unstructured":
            null, _, _, valid = fit(self.null)
        else:
            fitted = self._fitted(self.null, self._strata(self.null, stats), relaxed)
            null, valid = fitted.padded(len(scatter)), fitted.valid
        weight = self.model.weights[0]
        value = deviance_change(best.covariance, null, scatter, weight)
        if count := contrasts.shape[1]:
            free, held = (x[-count:, -count:] for x in (best.covariance, null))
            rows = self._contrast_weight(self.model) - weight
            value = value + deviance_change(free, held, gram(contrasts), rows)
        return value, null, valid & best.valid

    def _fitted(self, model: Any, strata: Strata, relaxed: bool) -> Covariances:
        if not (relaxed and self._random(model)):
            return self._maximum(model, strata)
        leading, errors = (x / weight for x, weight in zip(strata, model.weights, strict=True))
        valid = is_definite(leading, cholesky(leading)) & is_definite(errors, cholesky(errors))
        return Covariances(leading, errors, valid)

    def _require_relaxed(self) -> None:
        for model in (self.model, self.null):
            df = self._random(model)
            if reason := within_subjects.too_few_subjects(model, df, "the relaxed test"):
                raise Refusal(reason)

    # What each kind of model supplies.

    @property
    def _is_one_variance(self) -> bool:
        return False

    @property
    def _rows(self) -> int:
        """How many independent rows the likelihood covers."""
        raise NotImplementedError

    @property
    def _leading(self) -> int:
        """The coordinates in which the groups may differ."""
        raise NotImplementedError

    def _check(self, stats: Any) -> Any:
        raise NotImplementedError

    def _random(self, model: Any) -> int:
        """The largest rank of the random effects' covariance."""
        raise NotImplementedError

    def _determinants(self, model: Any) -> list[Determinant]:
        raise NotImplementedError

    def _strata(self, model: Any, stats: Any) -> Strata:
        raise NotImplementedError

    def _maximum(self, model: Any, strata: Strata) -> Covariances:
        raise NotImplementedError

    def _split(self, model: Any, stats: Any) -> tuple[Array, Array]:
        """The scatter about the fitted groups, and their contrasts."""
        raise NotImplementedError

    def _contrast_weight(self, model: Any) -> int:
        """How many rows inform the covariance of the contrasts."""
        raise NotImplementedError

    def _tested(self, stats: Any) -> Array | None:
        """The rows whose mean only the null holds at zero, if there are any."""
        raise NotImplementedError

    def _slack(self, model: Any, stats: Any) -> Array:
        """The most that the constraint can add to a row's deviance."""
        raise NotImplementedError
