"""A mixed model with no names, and all that can be asked of it.

Rank bounds and the method are arrays here. So a model, its ML twin and its null hypotheses share
one compiled search, as do all the designs that have the same shapes.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from jvarcomp.backend.arrays import Array, stop_gradient, xp
from jvarcomp.core import checks
from jvarcomp.core.compilation import compiled, contained, searching
from jvarcomp.core.contract import Fit
from jvarcomp.linalg import block_diagonal, square_root, stacked
from jvarcomp.linalg.stacked import pick, product
from jvarcomp.mixed.solvers.elimination import starts
from jvarcomp.mixed.solvers.elimination.columns import Basis, Columns
from jvarcomp.mixed.solvers.elimination.likelihood import floored, kron, stack, unstack
from jvarcomp.mixed.solvers.elimination.problem import Problem
from jvarcomp.mixed.solvers.elimination.units import Units
from jvarcomp.optimise import search
from jvarcomp.optimise.surface import directions, symmetric_units, triangle
from jvarcomp.sampling import keys

Data = tuple[Array, Any]
"""The values, (rows, responses), and a mask of those observed or None for the design's own."""


class Expansion(NamedTuple):
    """The likelihood of the covariances to second order, with the coefficients profiled out.

    It has `k` coordinates, one for each entry of each covariance's lower triangle.

    Attributes:
        coefficients, covariance: the generalised least-squares estimate, and the covariance of
            its entries.
        slopes: (k, ...), the derivatives of `covariance`.
        score, expected, observed: (k,), and the two kinds of information, (k, k).
        directions: (k, k), in each row the change in the entries for a unit of a coordinate.
        inflation: (k, k, ...), Kenward and Roger's `C (Q_ij - P_i C P_j) C`, or None.
    """

    loglik: Array
    coefficients: Array
    covariance: Array
    slopes: Array
    score: Array
    expected: Array
    observed: Array
    directions: Array
    inflation: Any


class Design(Columns):
    """Its parameters are the flat coefficients, and a list of the terms' covariances and the
    errors'. With a `shape`, the last is just the multiple of it, (1, 1).
    """

    def restricting(self) -> Self:
        """The same under REML."""
        return self.replace(restricted=self.free)

    @compiled
    @searching
    def fit(self, data: Data) -> Fit:
        problem = Problem(self, *data)
        likelihood = problem.likelihood
        points, tries = starts.choose(problem)
        optimum = search.maximise(likelihood, points, self.bounds, tries)
        covs = unstack(optimum.matrices)
        profile = likelihood.profile(covs)
        return checks.conclude(
            (problem.coefficients(profile.coefficients), problem.leave(covs)),
            profile.value + problem.offset,
            optimum.ranks,
            valid=optimum.proper & problem.is_valid(covs),
            interior=(optimum.ranks == self.bounds).all(),
            converged=optimum.converged,
        )

    @compiled
    @contained
    def loglik(self, centre: Array, covs: Sequence[Array], data: Data) -> Array:
        problem = Problem(self, *data, centre, self.restricted, covs)
        return problem.likelihood.profile(problem.enter(covs)).value + problem.offset

    @compiled
    def guess(self, data: Data) -> tuple[Array, list[Array]]:
        """Least-squares coefficients, and definite covariances on the data's scale."""
        problem = Problem(self, *data)
        *covs, errors = starts.moments(problem)
        covs = unstack(problem.likelihood.scales(stack([*covs, starts.definite(problem, errors)])))
        return problem.origin, problem.leave(covs)

    @compiled
    def draw(self, key: Array, centre: Array, covs: Sequence[Array]) -> Array:
        """(rows, responses), whether or not they are observed."""
        plan, dtype, size = self.plan, centre.dtype, self.responses
        covs = floored(covs, self.floor)
        if self.shape is not None:
            covs = [*covs[:-1], covs[-1] * xp.asarray(self.shape, dtype)]
        shapes = [*zip(plan.counts, plan.sizes, strict=True), (self.patterns.rows, size)]
        ends = np.cumsum([0, *map(math.prod, shapes)]).tolist()
        noise = keys.normal(key, (ends[-1],), dtype)
        # A term's effects are drawn for its orthonormal slopes, which no offset makes collinear.
        bases = [Basis._make(xp.asarray(x, dtype) for x in y) for y in self.bases[1:]]
        turns = [kron(x.forward, np.eye(size, dtype=dtype)) for x in bases]
        covs = [*(product(product(x, y), x.T) for x, y in zip(turns, covs, strict=False)), covs[-1]]
        *effects, errors = (
            product(noise[start:end].reshape(shape), _root(cov).T)
            for start, end, shape, cov in zip(ends, ends[1:], shapes, covs, strict=False)
        )
        means = self.means(centre)
        for own, codes, basis, related in zip(
            effects, plan.codes, bases, plan.related, strict=True
        ):
            if related is not None:
                roots, vectors = xp.linalg.eigh(xp.asarray(related, dtype))
                own = product(vectors, xp.maximum(roots, 0)[:, None] ** 0.5 * own)
            own = pick(own, codes).reshape(len(codes), -1, size)
            means = means + product(basis.vectors[:, None], own)[:, 0]
        if self.weights is not None:
            errors = errors / xp.asarray(self.weights, dtype)[:, None] ** 0.5
        return self.patterns.spread(means) + errors

    def means(self, centre: Array) -> Array:
        """(rows, responses), or those of the cells."""
        fixed = xp.asarray(self.fixed, centre.dtype)
        means = product(fixed, centre.reshape(fixed.shape[1], -1))
        if self.kinds is None:
            return means
        return pick(means, self.kinds.reshape(-1)).reshape(self.kinds.shape)

    @compiled
    @contained
    def pointwise(self, units: Units, centre: Array, covs: Sequence[Array], data: Data) -> Array:
        """The log density of each of the independent `units`."""
        (values, seen), dtype, spread = data, centre.dtype, self.patterns.spread
        seen = np.ones(values.shape, bool) if seen is None else seen != 0
        seen = seen if self.patterns.observed is None else seen & self.patterns.observed
        errors = covs[-1] if self.shape is None else covs[-1] * xp.asarray(self.shape, dtype)
        residuals = xp.where(seen, values - spread(self.means(centre)), 0)
        identity, slopes, turned = np.eye(self.responses, dtype=dtype), [], []
        for basis, cov in zip(self.bases[1:], covs, strict=False):
            turn = kron(xp.asarray(basis.forward, dtype), identity)
            slopes.append(spread(xp.asarray(basis.vectors, dtype)))
            turned.append(product(product(turn, cov), turn.T))
        weights = None if self.weights is None else xp.asarray(self.weights, dtype)
        return units.densities(residuals, seen, weights, slopes, [*turned, errors])

    @compiled
    def predict(
        self, centre: Array, covs: Sequence[Array], data: Data, relatives: Any = None
    ) -> list[Array]:
        """Each term's effects, (levels, size), given the data and these parameters.

        `relatives` may have, for each term, the relationships of some individuals to its levels
        and to themselves. The effects are then theirs.
        """
        problem = Problem(self, *data, centre, np.arange(len(centre)) < self.latent, covs)
        return problem.effects(problem.likelihood.predict(problem.enter(covs), relatives, False))

    @compiled
    def prediction_covariances(
        self, covs: Sequence[Array], data: Data, relatives: Any
    ) -> list[Array]:
        """For each term, that of each level's error, with the coefficients estimated."""
        problem = Problem(self, *data, covs=covs)
        return problem.leave(problem.likelihood.predict(problem.enter(covs), relatives, True))

    @compiled
    def mean_covariance(self, covs: Sequence[Array], data: Data) -> Array:
        """The covariance of the estimated coefficients."""
        problem = Problem(self, *data, covs=covs)
        back = problem.coefficient_map
        return product(
            product(back, problem.likelihood.profile(problem.enter(covs)).covariance), back.T
        )

    @compiled
    def expand(self, covs: Sequence[Array], data: Data, whiten: Any, inflation: Any) -> Expansion:
        """Each of the last two is None for no, and anything else for yes."""
        problem = Problem(self, *data, covs=covs)
        likelihood, standard = problem.likelihood, problem.enter(covs)
        along = [symmetric_units(len(x), x.dtype) for x in covs]
        if whiten is None:
            own, along = along, problem.enter(along)
        else:
            scales = unstack(likelihood.scales(stack(stop_gradient(standard))))
            along = [directions(stacked.factorise(x[None])[0][0]) for x in scales]
            own = problem.leave(along)
        local, profile, first, second = likelihood.differentiate(
            standard, along, inflation is not None
        )
        back, covariance = problem.coefficient_map[self.latent :], profile.covariance
        side = product(back, covariance)
        if second is not None:
            second = second - product(product(first, covariance[None])[:, None], first[None])
            second = product(product(side[None, None], second), side.T[None, None])
        return Expansion(
            local.value + problem.offset,
            problem.coefficients(profile.coefficients)[self.latent :],
            product(side, back.T),
            product(product(side[None], first), side.T[None]),
            *local[1:],
            block_diagonal(*(x[:, *triangle(x.shape[1])] for x in own)),
            second,
        )


def _root(cov: Array) -> Array:
    if len(cov) > 1:
        return square_root(cov)
    # The root of zero must have a finite derivative, as `square_root` gives it.
    return xp.where(cov == 0, 0, xp.where(cov == 0, 1, cov) ** 0.5)
