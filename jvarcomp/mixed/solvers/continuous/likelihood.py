"""The likelihood of the units' dense blocks, and its derivatives."""

from collections.abc import Sequence

import numpy as np

from jvarcomp.backend.arrays import Array, xp
from jvarcomp.core.pytree import leaf
from jvarcomp.linalg import block_diagonal
from jvarcomp.linalg.stacked import diagonals, product
from jvarcomp.mixed.solvers.continuous.blocks import (
    Group,
    decay,
    error_blocks,
    padding_blocks,
    same_code,
    variance_and_correlation,
)
from jvarcomp.mixed.solvers.protocol import (
    Derivatives,
    Likelihood,
    Profiled,
)
from jvarcomp.mixed.solvers.strata.likelihood import DenseChanges, Sample


class ContinuousLikelihood(Likelihood):
    """Each list has an item for each of the `groups`, in which a missing row is padding.

    Attributes:
        slopes, codes: for each term, its weighted columns (K, s, slopes), and its levels (K, s).
        levels_per_row: for each term, the inverse of the rows that a level has on average.
    """

    levels_per_row: tuple[float, ...]
    sample: Sample = leaf()
    groups: Sequence[Group] = leaf()
    slopes: Sequence[Sequence[Array]] = leaf()
    codes: Sequence[Sequence[Array]] = leaf()

    def profile(self, covs: Sequence[Array]) -> Profiled:
        return self.sample.profile(self.blocks(covs))

    def blocks(self, covs: Sequence[Array]) -> list[Array]:
        """(K, s, s), the covariance of each unit's weighted rows."""
        found = []
        for index, group in enumerate(self.groups):
            terms = (x[:, 0] for x in self._terms(index, [x[None] for x in covs[:-1]]))
            found.append(
                sum(terms, error_blocks(group, covs[-1]) + padding_blocks(group, covs[-1].dtype))
            )
        return found

    def differentiate(
        self, covs: Sequence[Array], directions: Sequence[Array], second: bool = False
    ) -> Derivatives:
        # Each arm has three directions: its variance, its correlation, and the second derivative
        # in its correlation, whose score corrects the observed information.
        errors, changes = covs[-1], []
        arms, dtype = len(errors) // 2, errors.dtype
        for index, group in enumerate(self.groups):
            variance, correlation = (
                x[..., None] for x in variance_and_correlation(errors, group.arms)
            )
            first, bend = (variance * decay(group, correlation, n) for n in (1, 2))
            parts = decay(group, correlation, 0), first, bend
            own = (group.arms[:, None] == np.arange(arms)[None, :, None]).astype(dtype)[..., None]
            terms = self._terms(index, directions[:-1])
            changes.append(xp.concatenate([*terms, *(own * x[:, None] for x in parts)], 1))
        found = self.sample.differentiate(self.blocks(covs), DenseChanges(changes), second)

        # `v r^d` is homogeneous in the entries `v` and `v r`, so only `r` bends it.
        variance, correlation = variance_and_correlation(errors, np.arange(arms))
        first = np.arange(0, 2 * arms, 2)
        variance_change = directions[-1][:, first, first]
        covariance_change = directions[-1][:, first + 1, first]
        r_change = (covariance_change - correlation[None] * variance_change) / variance[None]
        count = len(found.score) - 3 * arms
        chain = block_diagonal(
            xp.eye(count, dtype=dtype), xp.concatenate([variance_change, r_change, 0 * r_change], 1)
        )
        bend = product(r_change * found.score[None, -arms:], r_change.T)
        bend = block_diagonal(xp.zeros((count, count), dtype), bend)
        absorbed = xp.concatenate([found.absorbed[:count], np.zeros(len(r_change), bool)])
        return found.along(chain, bend)._replace(absorbed=absorbed)

    def scales(self, covs: Sequence[Array]) -> list[Array]:
        *terms, errors = covs
        noise = diagonals(errors[None]).mean()
        pairs = zip(terms, self.levels_per_row, strict=True)
        return [*(x + noise * n * np.eye(len(x), dtype=x.dtype) for x, n in pairs), errors]

    def _terms(self, group: int, matrices: Sequence[Array]) -> list[Array]:
        """(K, k, s, s), what each term adds to the blocks for its `k` matrices."""
        return [
            product(product(slopes[:, None], own[None]), slopes.mT[:, None])
            * same_code(codes)[:, None].astype(own.dtype)
            for slopes, codes, own in zip(
                self.slopes[group], self.codes[group], matrices, strict=True
            )
        ]
