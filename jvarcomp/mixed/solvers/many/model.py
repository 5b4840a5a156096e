"""A `Mixed` that reduces its design once, for NumPy batches of single responses."""

import dataclasses
import functools
import math
from typing import Self

import jax
import numpy as np

from jvarcomp.backend.arrays import Array
from jvarcomp.backend.numpy_batch import Batch, running
from jvarcomp.core import checks
from jvarcomp.core.contract import Fit
from jvarcomp.mixed.estimator import Expansion
from jvarcomp.mixed.model import Mixed, MixedParams, MixedStats
from jvarcomp.mixed.solvers.many import starts
from jvarcomp.mixed.solvers.many.likelihood import Point
from jvarcomp.mixed.solvers.many.reduction import Reduced, Reduction, dense_width
from jvarcomp.optimise import search
from jvarcomp.optimise.surface import Local, Stacks, Surface

# Past this many dense columns, eliminating nested terms one by one is as fast.
_MOST_COLUMNS = 128

# Cross-products lose as many digits as a term's variance has more than the errors'.
_MOST_RATIO = 1e5
# A whole batch waits for its slowest search.
_MOST_STEPS = 40


class Many(Mixed):
    """Gives what `Mixed` gives, several times as fast if the design `is_suited`.

    That holds for `fit` and `expand` under `arrays.vmap` on NumPy. All else is `Mixed`'s own.
    """

    @classmethod
    def of(cls, model: Mixed) -> Self:
        return cls(**{x.name: getattr(model, x.name) for x in dataclasses.fields(model)})

    @functools.cached_property
    def is_suited(self) -> bool:
        """Whether each term has one free variance, and all but one of them have few levels."""
        return (
            self._bounds == self._sizes == [1] * len(self.names)
            and bool(self.terms)
            and self.observed is None
            and self.fixed.ndim == 2
            and sum(term.relationship is not None for term in self.terms) < 2
            and dense_width(self) <= _MOST_COLUMNS
        )

    @functools.cached_property
    def reduction(self) -> Reduction:
        return Reduction(self)

    def is_accurate(self, fit: Fit) -> np.ndarray:
        """For each of a batch's fits, whether it is as accurate as `Mixed`'s own would be."""
        variances = np.hstack([fit.params.components[name][:, 0] for name in self.names])
        variances = variances @ self.reduction.flooring
        return variances[:, :-1] @ self.reduction.sizes < _MOST_RATIO * variances[:, -1]

    def fit(self, stats: MixedStats) -> Fit:
        if not (isinstance(stats.values, Batch) and self.is_suited):
            return super().fit(stats)
        design, reduced = self.reduction, self._reduce(stats)
        surface = _Variances(design, reduced, self.method == "reml")
        points = _batch(starts.choose(design, reduced, self.method == "reml"))[..., None, None]
        bounds = np.ones(len(self.names), np.int32)
        optimum = search.maximise(surface, (points,), bounds, steps=_MOST_STEPS)
        variances = _plain(optimum.matrices[0])[:, :, 0, 0]
        point = Point(design, reduced, variances, self.method == "reml")
        components = _batch(variances * reduced.unit[:, None] ** 2)[:, None, None]
        return checks.conclude(
            MixedParams(
                _batch(self._coefficients(point, reduced)),
                dict(zip(self.names, components, strict=True)),
            ),
            _batch(self._loglik(point, reduced)),
            optimum.ranks,
            valid=optimum.proper,
            interior=optimum.ranks.all(),
            converged=optimum.converged,
        )

    def expand(
        self, params: MixedParams, stats: MixedStats, whiten: bool = False, inflation: bool = False
    ) -> Expansion:
        if not (isinstance(stats.values, Batch) and self.is_suited and whiten):
            return super().expand(params, stats, whiten, inflation)
        design, reduced = self.reduction, self._reduce(stats)
        square = reduced.unit[:, None] ** 2
        variances = np.hstack([_plain(params.components[x])[:, 0] for x in self.names]) / square
        point = Point(design, reduced, variances, self.method == "reml")
        local = point.local(units := design.scales(variances))
        covariance, slopes, second = ((x.T * square[:, 0]).T for x in point.spreads(design.back))
        found = Expansion(
            self._loglik(point, reduced),
            self._coefficients(point, reduced),
            covariance,
            slopes,
            *local[1:],
            (units * square)[:, None] * np.eye(len(self.names)),
            second if inflation else None,
        )
        return jax.tree.map(_batch, found)

    def _reduce(self, stats: MixedStats) -> Reduced:
        observed = stats.observed
        if isinstance(observed, Batch):
            observed = _plain(observed)[..., 0]
        elif observed is not None:
            observed = None if observed.all() else observed.T
        return self.reduction.reduce(_plain(stats.values)[..., 0], observed)

    def _coefficients(self, point: Point, reduced: Reduced) -> np.ndarray:
        standard = reduced.origin + reduced.unit[:, None] * point.coefficients
        return (standard @ self.reduction.back.T)[..., None]

    def _loglik(self, point: Point, reduced: Reduced) -> np.ndarray:
        volume = np.log(np.abs(self.reduction.back.diagonal())).sum() * (self.method == "reml")
        unit = np.log(reduced.unit * math.sqrt(2 * math.pi))
        return point.value - point.spare * unit + reduced.log_weight / 2 + volume


class _Variances(Surface):
    """The likelihoods of a whole batch."""

    design: Reduction
    reduced: Reduced
    restricted: bool

    @property
    def errors_may_vanish(self) -> bool:
        return self.design.floor > 0

    def scales(self, matrices: Stacks) -> Stacks:
        return (_batch(self.design.scales(_plain(matrices[0])[:, :, 0, 0]))[:, None, None],)

    def expand(self, matrices: Stacks, bases: Stacks) -> Local:
        variances, roots = (_plain(x[0])[:, :, 0, 0] for x in (matrices, bases))
        (count, size), width = variances.shape, self.design.width
        local = Local(*(np.full((count, *[size] * n), np.nan) for n in (0, 1, 2, 2)))
        # Most searches end well before the slowest does.
        members = np.flatnonzero(running.get() & ~np.isnan(variances[:, -1]))
        for own in (members[i : i + width] for i in range(0, len(members), width)):
            point = Point(self.design, self.reduced.take(own), variances[own], self.restricted)
            for whole, part in zip(local, point.local(roots[own] ** 2), strict=True):
                whole[own] = part
        return Local(*map(_batch, local))


def _batch(array: np.ndarray) -> Array:
    return Batch(np.moveaxis(array, 0, -1).copy())


def _plain(batch: Batch) -> np.ndarray:
    return np.moveaxis(batch.values, -1, 0)
