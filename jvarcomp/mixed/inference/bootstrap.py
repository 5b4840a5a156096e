"""The parametric bootstrap of a test of fixed effects, which corrects its level.

Data are drawn from the restricted fit *under the hypothesis*, and the default test's p-value is
referred to theirs. Drawing from the full fit would reject too often, since a variance that is
estimated too low both inflates the ratio and narrows its simulated law.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from jvarcomp.backend import numpy_batch
from jvarcomp.backend.arrays import Array, on_numpy, xp
from jvarcomp.mixed.inference import null_models
from jvarcomp.mixed.inference.maximum import Maximum, draw
from jvarcomp.sampling import keys

DRAWS = 999

# The entries of the largest array in a batch of refits.
_MOST_ENTRIES = 2**22


class NullBootstrap:
    """The bootstraps of some `contrasts` (k, coefficients), for a fit or a batch by REML.

    Args:
        pvalue: the test to be corrected, as a function of one replicate's `Maximum`.
    """

    def __init__(
        self,
        maximum: Maximum,
        contrasts: np.ndarray,
        pvalue: Callable[[Maximum], Array],
        draws: int,
        seed: int,
    ) -> None:
        self._maximum, self._pvalue, self._draws, self._seed = maximum, pvalue, draws, seed
        model, observed = maximum.model, maximum.balance.observed
        if observed is not None and not np.all(observed):
            model = model.replace(observed=np.asarray(observed) != 0)
        self._model, self._null = model, null_models.constrained(model, contrasts)
        self._contrasts = contrasts

    def pvalues(self, value: Any = None) -> np.ndarray:
        """The test's p-values (..., draws) in data drawn under the hypothesis.

        Args:
            value: (...), what one contrast is by the hypothesis, if not zero.
        """
        stats = self._maximum.stats
        if value is not None:
            stats = stats._replace(values=stats.values - np.multiply.outer(value, self._unit_mean))
        fit = Maximum.of(self._null, stats, many=self._maximum.many).fit
        count = np.size(fit.loglik)
        covs = [fit.params.components[name] for name in self._model.names]
        covs = [x.reshape(count, *x.shape[-2:]) for x in covs]
        # The test does not depend on the coefficients that the hypothesis leaves free.
        zeros = np.zeros(self._model.design.coefficients)

        def replicate(index: Array, covs: list[Array]) -> Array:
            key = keys.replicate_key(words, xp.stack([0 * index, index]))
            drawn = draw(self._model, key, self._model.pack(zeros, covs))
            return self._pvalue(Maximum.of(self._model, drawn, many=True))

        def batch(indices: np.ndarray) -> tuple[Any, ...]:
            return indices.astype(np.uint32), [x[indices // self._draws] for x in covs]

        with on_numpy():
            words, indices = keys.key_words(keys.key(self._seed)), np.arange(count * self._draws)
            first, largest = numpy_batch.measure(replicate, batch(indices[:1]))
            width = max(1, _MOST_ENTRIES // int(np.max(largest)))
            pieces = (indices[i : i + width] for i in range(1, len(indices), width))
            found = [first, *(numpy_batch.run(replicate, batch(x)) for x in pieces)]
        return np.concatenate(found).reshape(*np.shape(fit.loglik), self._draws)

    @property
    def _unit_mean(self) -> np.ndarray:
        """A mean (rows, responses) at which the one contrast is 1."""
        (row,), fixed = self._contrasts, np.asarray(self._model.fixed)
        coefficients = (row / (row @ row)).reshape(self._model.design.coefficient_shape)
        return fixed @ coefficients


def corrected_pvalue(pvalue: Array, simulated: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The add-one share of the `simulated` p-values that are as small, and how many there are."""
    pvalue, count = np.asarray(pvalue), np.isfinite(simulated).sum(-1)
    share = (1 + (simulated <= pvalue[..., None]).sum(-1)) / (1 + count)
    return np.where(np.isnan(pvalue) | (count == 0), np.nan, share), count


def corrected_level(level: float, simulated: np.ndarray) -> np.ndarray:
    """The p-value below which the `corrected_pvalue` is at most `level`, or 0 if it never is."""
    place = np.floor(level * (1 + np.isfinite(simulated).sum(-1, keepdims=True)) + 1e-9)
    ordered = np.concatenate([0 * place, np.sort(simulated, -1)], -1)
    return np.take_along_axis(ordered, place.astype(int), -1)[..., 0]
