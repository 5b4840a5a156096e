"""A solver's likelihood as a function of the structures' parameters."""

import itertools
from collections.abc import Sequence

import numpy as np

from jvarcomp.backend.arrays import Array, xp
from jvarcomp.core.pytree import leaf
from jvarcomp.linalg import block_diagonal
from jvarcomp.linalg.stacked import diagonals, product
from jvarcomp.mixed.solvers.protocol import (
    Derivatives,
    Likelihood,
    congruent,
    transform,
    transform_both,
)
from jvarcomp.mixed.structures import Chart, Parameters, Structure
from jvarcomp.optimise.surface import Local, Stacks, Surface


def differentiate(
    likelihood: Likelihood, covs: Sequence[Array], charts: Sequence[Chart], second: bool = False
) -> Derivatives:
    """The derivatives in the charts' coordinates, by the chain rule. All is in standard units.

    `absorbed` stays that of the charts' directions.
    """
    found = likelihood.differentiate(covs, [x.directions for x in charts], second)
    if all(x.first is None for x in charts):
        return found
    slopes, bends, start, dtype = list[Array](), list[Array](), 0, found.score.dtype
    for chart in charts:
        count = len(chart.directions)
        if chart.first is None:
            slopes.append(np.eye(count, dtype=dtype))
            bends.append(np.zeros((count, count), dtype))
        else:
            slopes.append(chart.first)
            bends.append((chart.second * found.score[None, None, start : start + count]).sum(2))
        start += count
    return found.along(block_diagonal(*slopes), block_diagonal(*bends))


class MixedSurface(Surface):
    """What the search maximises. It knows only semidefinite matrices, so each structure has these:

    - for each correlation two weights, of which it is the weighted mean of its two limits. A
      correlation at a limit is then a weight of zero. A penalty holds their sum at one;
    - its blocks. A free matrix is in standard units, and any other in the data's own.

    Attributes:
        forward, back: those of the problem's `Units`.
        live: for each component, whether its rank may be positive.
    """

    structures: tuple[Structure, ...]
    likelihood: Likelihood = leaf()
    forward: tuple[Array, ...] = leaf()
    back: tuple[Array, ...] = leaf()
    live: Array = leaf()

    @property
    def errors_may_vanish(self) -> bool:
        return self.likelihood.errors_may_vanish or not self.structures[-1].count

    def loglik(self, matrices: Stacks) -> Array:
        return self.likelihood.profile(self.covariances(matrices)).value - self._penalty(matrices)

    def scales(self, matrices: Stacks) -> Stacks:
        scales = self.likelihood.scales(self.covariances(matrices))
        parts = []
        for index, structure in enumerate(self.structures):
            blocks = self._parameters(index, scales[index]).blocks
            parts += [np.ones((2 * len(structure.limits), 1, 1), blocks.dtype), blocks]
        return _stack(parts)

    def expand(self, matrices: Stacks, bases: Stacks) -> Local:
        charts, (weights, blocks), (weight_bases, block_bases) = (
            [],
            *map(self._split, (matrices, bases)),
        )
        for index, structure in enumerate(self.structures):
            parameters = _parameters(structure, weights[index], blocks[index])
            chart = structure.chart(parameters, block_bases[index])
            charts.append(chart._replace(directions=self._standard(index, chart.directions)))
        found = differentiate(self.likelihood, self.covariances(matrices), charts)
        expected = xp.where(self._is_absorbed(found.absorbed, charts), np.nan, found.expected)
        local = Local(found.profiled.value, found.score, expected, found.observed)
        if any(len(x.limits) for x in self.structures):
            return self._in_weights(local, weights, weight_bases)
        return local

    def covariances(self, matrices: Stacks) -> list[Array]:
        """The components, in standard units."""
        weights, blocks = self._split(matrices)
        return [
            self._standard(index, x.matrix(_parameters(x, weights[index], blocks[index])))
            for index, x in enumerate(self.structures)
        ]

    def start(self, covs: Sequence[Array]) -> Stacks:
        """The search's matrices near these components in standard units."""
        parts = []
        for index, structure in enumerate(self.structures):
            blocks, correlations = self._parameters(index, covs[index])
            if len(structure.limits):
                lower, upper = structure.limits.T.astype(blocks.dtype)
                share = (correlations - lower) / (upper - lower)
                share = xp.where(
                    share < 1e-6, _INSIDE, xp.where(share > 1 - 1e-12, 1 - _INSIDE, share)
                )
                parts.append(xp.stack([1 - share, share], 1).reshape(-1, 1, 1))
            parts.append(blocks)
        return _stack(parts)

    def bounds(self, ranks: Array) -> Array:
        """The greatest rank of each of the search's matrices, from that of each component."""
        counts, orders = self._counts.ravel(), [x.blocks[1] for x in self.structures]
        owners, is_block = np.divmod(np.repeat(np.arange(len(counts)), counts), 2)
        return xp.where(is_block, xp.minimum(ranks, np.array(orders, np.int32))[owners], 1)

    def ranks(self, matrices: Stacks, ranks: Array) -> Array:
        """The rank of each component, from the search's matrices and their `ranks`."""
        if all(x.is_free for x in self.structures):
            return ranks
        found, ends = [], np.cumsum(self._counts.sum(1))
        for structure, cov, end in zip(
            self.structures, self.covariances(matrices), ends, strict=True
        ):
            found.append(ranks[end - 1] if structure.is_free else _rank(cov))
        return xp.stack(found)

    @property
    def _counts(self) -> np.ndarray:
        """(components, 2), the numbers of each one's weights and blocks."""
        return np.array([(2 * len(x.limits), x.blocks[0]) for x in self.structures])

    def _split(self, matrices: Stacks) -> tuple[list[Array], list[Array]]:
        """Each component's weights (correlations, 2), and its blocks. `_stack` joined them."""
        stacks, parts = list(matrices), []
        for structure in self.structures:
            for count in 2 * len(structure.limits), structure.blocks[0]:
                if not count:
                    parts.append(np.zeros((0, 1, 1), matrices[0].dtype))
                elif count == len(stacks[0]):
                    parts.append(stacks.pop(0))
                else:
                    parts.append(stacks[0][:count])
                    stacks[0] = stacks[0][count:]
        return [x.reshape(len(x) // 2, 2) for x in parts[::2]], parts[1::2]

    def _standard(self, index: int, matrices: Array) -> Array:
        """A structure's matrices in standard units."""
        is_free = self.structures[index].is_free
        return matrices if is_free else congruent(self.forward[index], matrices)

    def _parameters(self, index: int, cov: Array) -> Parameters:
        """Those of a component in standard units."""
        structure = self.structures[index]
        return structure.parameters(cov if structure.is_free else congruent(self.back[index], cov))

    def _penalty(self, matrices: Stacks) -> Array:
        weights = [x for x in self._split(matrices)[0] if len(x)]
        return sum(((x.sum(1) - 1) ** 2).sum() / 2 for x in weights)

    def _is_absorbed(self, absorbed: Array, charts: Sequence[Chart]) -> Array:
        """Whether the fixed effects take up one of the variances, which has no estimate then."""
        is_variance, owners = [], []
        for index, (structure, chart) in enumerate(zip(self.structures, charts, strict=True)):
            is_variance += structure.variances.tolist()
            owners += [index] * len(chart.directions)
        return (absorbed & np.array(is_variance) & self.live[np.array(owners)]).any()

    def _in_weights(self, local: Local, weights: list[Array], bases: list[Array]) -> Local:
        """From the structures' coordinates to the search's, with the penalty.

        The weighted mean's second derivative is left out: it multiplies a correlation's score,
        which is zero at an interior maximum.
        """
        dtype, slopes, members = local.score.dtype, [], []
        for structure, own, basis in zip(self.structures, weights, bases, strict=True):
            count, entries = len(own), structure.count - len(own)
            pairs = np.repeat(np.eye(count, structure.count, entries, dtype), 2, 0)
            blocks = np.eye(entries, structure.count, dtype=dtype)
            if count:
                limits, totals = structure.limits.astype(dtype), own.sum(1)[:, None]
                change = (limits - (own * limits).sum(1)[:, None] / totals) / totals
                pairs = pairs * (basis * basis).reshape(-1, 1)
                slopes.append(xp.concatenate([pairs * change.reshape(-1, 1), blocks]))
            else:
                slopes.append(blocks)
            members.append(xp.concatenate([pairs[:, entries:], np.zeros((entries, count), dtype)]))
        jacobian, sums = block_diagonal(*slopes), block_diagonal(*members)
        excess = xp.concatenate([x.sum(1) - 1 for x in weights])
        # Where the variances are zero a correlation has no information, and stays as it is.
        is_lost = diagonals(local.expected[None])[0] < float(np.finfo(dtype).eps)
        is_lost = is_lost & np.repeat(*self._nonlinear)
        ridge = xp.where(is_lost[None], np.eye(len(is_lost), dtype=dtype), 0)
        return Local(
            local.value - (excess * excess).sum() / 2,
            transform(jacobian, local.score) - transform(sums, excess),
            *(transform_both(jacobian, x + ridge) + product(sums, sums.T) for x in local[2:]),
        )

    @property
    def _nonlinear(self) -> tuple[list[bool], list[int]]:
        """For each structure, whether it has correlations; and its number of coordinates."""
        return [bool(len(x.limits)) for x in self.structures], [x.count for x in self.structures]


# A correlation that would start at a limit starts this share of its range inside it.
_INSIDE = 0.05


def _parameters(structure: Structure, weights: Array, blocks: Array) -> Parameters:
    if not len(weights):
        return Parameters(blocks, weights[:, 0])
    limits = structure.limits.astype(weights.dtype)
    return Parameters(blocks, (weights * limits).sum(1) / weights.sum(1))


def _stack(parts: Sequence[Array]) -> Stacks:
    """Stacks of matrices, with neighbours of one size joined."""
    runs = itertools.groupby((x for x in parts if len(x)), lambda x: x.shape[1])
    return tuple(xp.concatenate(x) if len(x) > 1 else x[0] for x in (list(x) for _, x in runs))


def _rank(cov: Array) -> Array:
    roots = xp.linalg.eigvalsh(xp.where(xp.isnan(cov), 0, cov))
    return (roots > 64 * float(np.finfo(cov.dtype).eps) * roots[-1]).sum().astype(np.int32)
