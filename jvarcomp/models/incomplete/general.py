"""An `Incomplete` as a plain `Mixed`, for the inference that is written for that."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jvarcomp.backend.arrays import on_numpy, vmap, xp
from jvarcomp.core.checks import Refusal
from jvarcomp.core.contract import Fit
from jvarcomp.mixed import Mixed, MixedParams, MixedStats, Term
from jvarcomp.models.incomplete.model import Incomplete, IncompleteStats


class General:
    """All of it is NumPy. The models of one test have the same rows, if their errors are alike.

    Attributes:
        model: its flat coefficients are the wrapped model's free means, less those aliased.
            Its terms are named as the parameters are, less "components.". It is fitted by ML,
            unless the wrapped model is by REML.
        mean_map: the matrix from those coefficients to the rows of `mean_covariance`.
    """

    def __init__(self, incomplete: Incomplete) -> None:
        self._incomplete, self.translation = incomplete, incomplete.translation
        solver, order = incomplete.arrangement.solver, np.array(incomplete.mean_order)
        design = solver.columns
        self._kept = np.flatnonzero(design.free)[np.argsort(order[design.free])]
        self._mean_count, shape, seen = len(order), solver.shape, design.patterns.observed
        with on_numpy():
            spread, size = design.patterns.spread, design.responses
            fixed = design.fixed[:, self._kept][spread(design.kinds)]
            levels = [spread(x) for x in design.codes]
            slopes = [x if x is None else spread(x) for x in design.slopes]
            self.mean_map = self.translation.mean_map(np.float64)[:, self._kept]
        weights, ranks = None, incomplete.arrangement.estimator.bounds.tolist()
        self._places: Any = slice(None)
        if shape is not None:
            if np.count_nonzero(shape) > size:
                raise Refusal("errors of a known shape must be uncorrelated for this")
            # Each value is a row, and the responses' effects are slopes.
            row, entry = np.nonzero(np.ones(fixed.shape[:2]) if seen is None else seen)
            fixed, weights = fixed[row, entry, None], 1 / np.diagonal(shape)[entry]
            levels, slopes = [x[row] for x in levels], [np.eye(size)[entry]]
            self._places, size, seen = (row, entry, None), 1, None
        names = [x.removeprefix("components.") for x in incomplete.component_names[:-1]]
        terms = tuple(map(Term, names, levels, slopes, ranks))
        method = "reml" if incomplete.method == "reml" else "ml"
        self.model = Mixed(_shared(fixed), terms, size, weights, method, seen)

    def stats(self, stats: IncompleteStats) -> MixedStats:
        with on_numpy():
            return self.model.reduce(self._incomplete.data_of(stats)[0][self._places])

    def fit(self, fit: Fit, stats: MixedStats) -> Fit:
        """The wrapped model's fit as one of `model`, given that model's statistics."""
        with on_numpy():
            centre, covs = self._incomplete.enter(fit.params)
            coefficients = centre[self._kept].reshape(self.model.space().coefficients.shape)
            params = MixedParams(coefficients, dict(zip(self.model.names, covs, strict=True)))
            ranks = xp.asarray([*np.ravel(fit.rank)[: len(covs) - 1], len(covs[-1])])
            return Fit(params, self.model.loglik(params, stats), ranks, fit.status)

    def params(self, components: Mapping[str, np.ndarray]) -> Any:
        """The wrapped model's parameters with zero means, for components with any leading axes."""
        covs = [np.asarray(components[x]) for x in self.model.names]
        leading, centre = covs[-1].shape[:-2], np.zeros(self._mean_count)
        with on_numpy():
            flat = [x.reshape(-1, *x.shape[-2:]) for x in covs]
            params = vmap(lambda x: self.translation.leave(centre, x))(flat)
        return jax.tree.map(lambda x: x.reshape(leading + x.shape[1:]), params)


def _shared(fixed: np.ndarray) -> np.ndarray:
    """A design (rows, responses, coefficients) as (rows, columns), if it is plainly one."""
    size = fixed.shape[1]
    first = fixed[:, 0, ::size]
    is_shared = np.count_nonzero(fixed) == size * np.count_nonzero(first) and all(
        np.array_equal(fixed[:, i, i::size], first) for i in range(size)
    )
    return first if is_shared else fixed
