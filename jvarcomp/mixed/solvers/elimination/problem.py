"""From a design and its data to a `Likelihood` in standard units, and back again."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jvarcomp.backend.arrays import Array, stop_gradient, xp
from jvarcomp.linalg import log, stacked
from jvarcomp.linalg.stacked import factorise_part, pick, pool, product
from jvarcomp.mixed.columns import Basis, kron
from jvarcomp.mixed.solvers.elimination import starts
from jvarcomp.mixed.solvers.elimination.errors import Errors, OneResponse, SeveralResponses
from jvarcomp.mixed.solvers.elimination.likelihood import EliminationLikelihood
from jvarcomp.mixed.solvers.elimination.products import Products, summed
from jvarcomp.mixed.solvers.protocol import Problem, Units


class EliminationProblem(Problem):
    """One data set, standardised.

    Each response is taken about its least-squares fit, in units of its residuals' size. The
    fixed effects and each term's slopes are made orthonormal. Each chained term's own
    least-squares fit is then taken out of the later columns, to be put back exactly.

    Args:
        solver: an `Elimination`.
        values, observed: (rows, responses). `observed` may be None, for the design's pattern.
        centre, fitted: flat coefficients, and which of them to estimate. `centre` may be None.
        covs: the covariances if they are given. The errors' then sets the units.

    Attributes:
        counts, total: each response's number of values, and their mean products.
        slopes: each term's design, (rows, responses, effects), with a mean square of about one.
        left: (rows, responses), the residuals of the chained terms' own least-squares fits.
        level_sums: for each chained term, `Z'y` and the diagonal of `Z'Z` at each level.
        absorbed: the degrees of freedom of the innermost term's fit. It is not `Derivatives`' flag.
    """

    likelihood: EliminationLikelihood

    def __init__(
        self, solver: Any, values: Array, observed: Any, centre: Any, fitted: Array, covs: Any
    ) -> None:
        errors = covs and solver.with_shape(covs)[-1]
        self._solver, self.plan, self._dtype = solver, solver.plan, values.dtype
        self._columns = design = solver.columns
        self._eps, patterns = float(np.finfo(values.dtype).eps), design.patterns
        self._basis, *self._bases = (
            Basis._make((*map(self._cast, x[:3]), x.independent)) for x in design.bases
        )
        self._independent = [x.independent for x in design.bases]
        roots, constant = self._weigh(values, observed)
        values = values if self._seen is None else xp.where(self._seen, values, 0)
        values, within = patterns.reduce(values)
        values, fixed = values * roots, self._fixed(roots)
        self._rounding = self._mean_squares(values * (64 * self._eps))
        values = self._centre(values, fixed, centre, fitted)
        values, fixed, within = self._rescale(values, fixed, within, errors)
        self.slopes = slopes = [_for_each_response(x.vectors, roots) for x in self._bases]
        self._within = within
        self.total = self.scatter(values)
        columns, shifts = self._take_out_chain(slopes, fixed, values, fitted)

        restricted = xp.asarray(solver.restricted)
        spare = self.counts.sum() - restricted.astype(self._dtype).sum()
        offset = (
            constant
            - (self.counts * log(self._units)).sum()
            + xp.where(restricted, log(self._lengths * self._volumes), 0).sum()
            - spare * (math.log(2 * math.pi) / 2)
        )
        shape, error_units = solver.shape, self._units
        if shape is not None:
            shape = self._cast(shape) / (self._units[:, None] * self._units[None])
            multiple = 1 / stacked.diagonals(stop_gradient(shape)[None]).mean()
            shape, error_units = shape * multiple, multiple[None] ** 0.5
        errors = self._errors(columns, within, observed is None)
        self.likelihood = EliminationLikelihood(
            patterns.rows, self.plan, errors, shifts, fitted, restricted, shape
        )
        coefficient_map = self._back * self._lengths[None]
        self.units = Units(*self._maps(error_units), self._origin, coefficient_map, offset)

    def starts(self) -> list[list[Array]]:
        return starts.choose(self)

    def effects(self, covs: Sequence[Array]) -> list[Array]:
        return self.likelihood.predict(covs, self._solver.relatives, False)

    def effect_covariances(self, covs: Sequence[Array]) -> list[Array]:
        return self.likelihood.predict(covs, self._solver.relatives, True)

    def is_valid(self, covs: Sequence[Array]) -> Array:
        errors = covs[-1]
        root, _ = stacked.factorise(self.likelihood.spread(errors)[None])
        cancelled = 64 * self._eps * self._mean_squares(self.left)
        varies = stacked.diagonals(root)[0] ** 2 > self._rounding / self._units**2 + cancelled
        return varies.all() & xp.concatenate(self._independent).all()

    def scatter(self, residuals: Array) -> Array:
        """The mean products of these residuals, with those that were pooled within cells."""
        scatter = summed(residuals[:, None], residuals[:, None])
        scatter = scatter if self._within is None else scatter + self._within.sum(0)
        return stop_gradient(scatter) / (self.counts[:, None] * self.counts[None]) ** 0.5

    def _cast(self, array: Any) -> Array:
        return xp.asarray(array, self._dtype)

    def _weigh(self, values: Array, observed: Any) -> tuple[Array, Any]:
        """What multiplies each value, zero if it is missing; and the density's Jacobian."""
        patterns, weights = self._columns.patterns, self._columns.weights
        seen = patterns.observed
        if observed is not None:
            seen = observed != 0 if seen is None else (observed != 0) & seen
        self._seen = seen
        mask = np.ones(values.shape, self._dtype) if seen is None else self._cast(seen)
        self.counts, constant = mask.sum(0), 0
        roots = np.ones((len(values), 1), self._dtype)
        if weights is not None:
            roots = self._cast(weights)[:, None] ** 0.5
            constant = (mask * xp.log(roots)).sum()
        if observed is not None and observed.shape[1] == 1:  # It may be a factor of the weight.
            factors = xp.where(seen, observed, 1) ** 0.5
            roots, constant = roots * factors, constant + xp.log(factors).sum()
        if patterns.cell is not None:
            roots, mask = self._cast(patterns.count)[:, None] ** 0.5, patterns.select(mask)
        return roots * mask, constant

    def _fixed(self, roots: Array) -> Array:
        """The fixed design, (rows, responses, coefficients), nearly orthonormal."""
        basis, kinds = self._basis, self._columns.kinds
        identity = np.eye(roots.shape[1] if kinds is None else 1, dtype=self._dtype)
        self._forward, self._back = (kron(x, identity) for x in (basis.forward, basis.back))
        self._volumes = stacked.diagonals(self._back[None])[0]
        if kinds is None:
            return _for_each_response(basis.vectors, roots)
        fixed = pick(basis.vectors, kinds.reshape(-1)).reshape(*kinds.shape, -1) * roots[..., None]
        if self._solver.orthonormal:
            self._volumes, _ = factorise_part(
                summed(fixed, fixed), xp.asarray(self._solver.restricted)
            )
        return fixed

    def _centre(self, values: Array, fixed: Array, centre: Any, fitted: Array) -> Array:
        """The residuals about `centre`, and then about the least-squares fit."""
        flat = fixed.reshape(values.size, -1)
        self._origin: Array = 0
        if centre is not None:
            self._origin, moved = centre, product(self._forward, centre[:, None])
            values = values - product(flat, moved).reshape(values.shape)
        gram = stop_gradient(summed(fixed, fixed))
        pivots, inverse = factorise_part(gram, fitted)
        self._independent.append(pivots**2 > self._eps**0.75 * stacked.diagonals(gram[None])[0])
        sums = stop_gradient(summed(fixed, values[..., None]))
        step = product(inverse.T, product(inverse, sums))
        self._origin = self._origin + product(self._back, step)[:, 0]
        return values - product(flat, step).reshape(values.shape)

    def _rescale(
        self, values: Array, fixed: Array, within: Any, errors: Any
    ) -> tuple[Array, Array, Any]:
        if errors is None:
            sizes = abs(values).sum(0) / self.counts
            if within is not None:
                sizes = sizes + (stacked.diagonals(within).sum(0) / self.counts) ** 0.5
        else:
            sizes = stacked.diagonals(errors[None])[0] ** 0.5
        self._units = units = stop_gradient(xp.where(sizes > 0, sizes, 1))
        if len(units) == 1:
            self._lengths = xp.broadcast_to(units, fixed.shape[2:])
        else:
            fixed = fixed / units[None, :, None]
            lengths = stop_gradient(abs(fixed).max((0, 1)))
            self._lengths = 1 / xp.where(lengths > 0, lengths, 1)
            fixed = fixed * self._lengths[None, None]
        if within is not None:
            within = within / (units[:, None] * units[None])[None]
        return values / units[None], fixed, within

    def _take_out_chain(
        self, slopes: list[Array], fixed: Array, values: Array, fitted: Array
    ) -> tuple[Array, tuple[Array, ...]]:
        """All the columns of each row, and what each chained term took out of them."""
        plan, data, self.level_sums, self.absorbed = self.plan, values[..., None], {}, 0
        known = fixed
        taken: list[list[Array]] = []
        for index in plan.chain[::-1]:
            own, codes, count = slopes[index], plan.codes[index], plan.counts[index]
            frozen = stop_gradient(own)
            squares = pool(product(frozen.mT, frozen), codes, count)
            # Any shift is exact, and a ridge keeps it small where a level has too few rows.
            size, sizes = own.shape[2], stacked.diagonals(squares)
            ridge = self._eps ** (1 / 3 if size > 1 else 1) * sizes.sum(1) + self._eps**2
            ridge = ridge[:, None, None] * np.eye(size, dtype=self._dtype)[None]
            inverse, _ = stacked.invert_definite(squares + ridge)
            self.absorbed = (inverse * squares).sum()
            # The data are kept apart, so that a batch on one design shares the rest.
            sums = [pool(product(frozen.mT, stop_gradient(x)), codes, count) for x in (known, data)]
            shifts = [product(inverse, x) for x in sums]
            known, data = (
                x - product(own, pick(y, codes)) for x, y in zip((known, data), shifts, strict=True)
            )
            known, self.level_sums[index] = xp.concatenate([own, known], 2), (sums[1], sizes)
            taken.insert(0, shifts)
        nested, count = plan.sparsities[0].nested, fixed.shape[2]
        step = np.zeros((count, 1), self._dtype)
        if taken:
            # Beside a large term, least squares is a poor centre for what varies within its levels.
            rest, lengths = stop_gradient((known[..., nested:], (fixed * fixed).sum((0, 1))))
            ridge = self._eps ** (1 / 3) * lengths[None] * np.eye(count, dtype=self._dtype)
            _, inverse = factorise_part(summed(rest, rest) + ridge, fitted)
            step = product(inverse.T, product(inverse, summed(rest, stop_gradient(data))))
            data = data - product(known[..., nested:], step[None])
            self._origin = self._origin + product(self._back, self._lengths[:, None] * step)[:, 0]
        self.left, whole = data[..., 0], []
        for (shift, last), sparsity in zip(taken, plan.sparsities[1:], strict=True):
            last = last - product(shift[..., sparsity.nested :], step[None])
            whole.append(xp.concatenate([shift, last], 2))
        crossed = [slopes[index] for index in plan.crossed]
        columns = [known[..., :nested], *crossed, known[..., nested:], data]
        return xp.concatenate(columns, 2), tuple(whole)

    def _errors(self, columns: Array, within: Any, own_pattern: bool) -> Errors:
        sparsity, patterns = self.plan.sparsities[0], self._columns.patterns
        if columns.shape[1] == 1:
            nested, shared = sparsity.pool(sparsity.gram(columns))
            if within is not None:
                last = np.arange(len(shared)) == len(shared) - 1
                shared = shared + xp.where((last[:, None] & last[None])[:, None], within.sum(), 0)
            return OneResponse(Products(nested, shared), self.counts[0])
        if own_pattern:
            totals = self._cast(patterns.totals)
            return SeveralResponses(columns, patterns.seen, totals, patterns.pattern, within)
        return SeveralResponses(columns, self._seen, np.ones(len(columns), self._dtype), None, None)

    def _mean_squares(self, values: Array) -> Array:
        return stop_gradient(values * values).sum(0) / self.counts

    def _maps(self, error_units: Array) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        """The maps of each component's effects to standard units, and back."""
        identity, units = np.eye(len(self._units), dtype=self._dtype), self._units[None]
        forward = [kron(x.forward, identity / units) for x in self._bases]
        back = [kron(x.back, identity * units) for x in self._bases]
        identity = np.eye(len(error_units), dtype=self._dtype)
        return (*forward, identity / error_units[None]), (*back, identity * error_units[None])


def _for_each_response(columns: Array, roots: Array) -> Array:
    """(rows, responses, columns * responses): a row's columns times each response's root."""
    size = roots.shape[1]
    own = roots[:, :, None] * np.eye(size, dtype=roots.dtype)[None]
    return (columns[:, None, :, None] * own[:, :, None]).reshape(len(roots), size, -1)
