"""Likelihood ratio tests between nested profile models, or nested growth curve models."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jvarcomp.core import checks
from jvarcomp.core.compilation import compiled, compiled_in_blocks
from jvarcomp.core.contract import Bootstrap, HypothesisTest
from jvarcomp.core.pytree import leaf
from jvarcomp.laws import FLaw, GammaRatio, gamma_terms
from jvarcomp.linalg import cholesky, is_definite, log_det
from jvarcomp.models.shared import within_subjects
from jvarcomp.models.shared.strata import LOG_TWO_PI


class Determinant(NamedTuple):
    """The determinant of a Wishart matrix, which a relaxed likelihood has to this power."""

    size: int
    df: int
    power: int = 1


class NestedTest(HypothesisTest):
    """`restricted` against `model`, in one of three forms.

    - "constrained": the likelihood ratio. Its law is "simulated" if it is free of the
      parameters, "bootstrap" if not, and as below if neither model has a random effect.
    - "relaxed": the same if the random effects' covariance need not be semidefinite. Its laws
      are "exact", "box", "bartlett" and "chi-square".
    - "F": the one-sided test of a single variance, whose law is "exact".

    A relaxed likelihood is at most a product of independent Wishart determinants. Each kind of
    model lists its own, and the statistic and its moments are the ratio of two such lists.
    """

    restricted: Any = leaf()
    hypothesis: str
    form: str

    def __post_init__(self) -> None:
        checks.choice("form", self.form, ("constrained", "relaxed", "F"))
        if self.form == "relaxed":
            self._require_relaxed()
        if self.form == "F" and not self._is_one_variance:
            raise ValueError(
                'the "F" form tests a single variance against none: use "constrained" or "relaxed"'
            )

    @property
    def name(self) -> str:
        return f"{self.hypothesis} ({self.form})"

    @property
    def null(self) -> Any:
        return self.restricted

    @compiled_in_blocks
    def statistic(self, stats: Any) -> Array:
        stats = self.model._stats(stats)
        if self.form == "F":
            outer, inner = (x.reshape(()) for x in self.model._strata(stats))
            ratio = outer / inner * (self.model.error_df / self.model.subject_df)
            return jnp.where(self.model._maximise(stats).valid, ratio, jnp.nan)
        return self._relaxed(stats) if self.form == "relaxed" else self._constrained(stats)

    def laws(self) -> dict[str, Any]:
        if self.form == "F":
            return {"exact": FLaw(self.model.subject_df, self.model.error_df)}
        random = self._random(self.model) or self._random(self.null)
        if self.form == "relaxed" or not (random or self.model.method == "reml"):
            signed = [(+1, x) for x in self._determinants(self.model)]
            signed += [(-1, x) for x in self._determinants(self.null)]
            terms = sum((gamma_terms(sign, *x) for sign, x in signed), ())
            return GammaRatio(terms, self.model._rows).laws()
        if self._random(self.null):
            return {"bootstrap": Bootstrap()}
        return {"simulated": self.pivotal_law()}

    @compiled
    def bounds(self, stats: Any) -> tuple[Array, Array]:
        """The paper's lower and upper bounds on the constrained statistic."""
        if self.model.method == "reml":
            raise ValueError('the bounds are not for REML: set method="ml"')
        self._require_relaxed()
        stats = self.model._stats(stats)
        relaxed = self._relaxed(stats)
        above, below = (
            model._rows * self._slack(model, stats) if self._random(model) else 0
            for model in (self.null, self.model)
        )
        return jnp.maximum(relaxed - below, 0), relaxed + above

    def _constrained(self, stats: Any) -> Array:
        return gain(self.model._maximise(stats), self.null._maximise(stats))

    def _relaxed(self, stats: Any) -> Array:
        change = self._deviance(self.null, stats) - self._deviance(self.model, stats)
        return self.model._rows * jnp.maximum(change, 0)

    def _deviance(self, model: Any, stats: Any) -> Array:
        """The least relaxed deviance of a row, less its constant."""
        if model.errors == "unstructured":
            residual, contrasts = model._split(stats)
            best = within_subjects.maximise_unstructured(residual, contrasts, 1, 1)
            value = -2 * best.loglik - len(best.covariance) * (1 + LOG_TWO_PI)
            return jnp.where(best.valid, value, jnp.nan)
        value = jnp.zeros((), stats[0].dtype)
        for scatter, (size, _, power) in zip(
            self._scatters(model, stats), self._determinants(model), strict=True
        ):
            if size:
                factor = cholesky(scatter / power)
                valid = is_definite(scatter / power, factor)
                value += jnp.where(valid, power * log_det(factor), jnp.nan)
        return value

    def _require_relaxed(self) -> None:
        for model in (self.model, self.null):
            within_subjects.require_subjects(model, self._random(model), "the relaxed test")

    # What each kind of model supplies.

    @property
    def _is_one_variance(self) -> bool:
        return False

    def _random(self, model: Any) -> int:
        """The largest rank of the random effects' covariance."""
        raise NotImplementedError

    def _determinants(self, model: Any) -> list[Determinant]:
        raise NotImplementedError

    def _scatters(self, model: Any, stats: Any) -> list[Array]:
        """The matrices of `_determinants`, if the errors are independent."""
        raise NotImplementedError

    def _slack(self, model: Any, stats: Any) -> Array:
        """The most that the constraint can add to `_deviance`."""
        raise NotImplementedError


def gain(alternative: Any, null: Any) -> Array:
    """Twice the difference of two maxima, or NaN if either is degenerate."""
    value = 2 * jnp.maximum(alternative.loglik - null.loglik, 0)
    return jnp.where(alternative.valid & null.valid & jnp.isfinite(value), value, jnp.nan)
