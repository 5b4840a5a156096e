"""The likelihood of independent copies of given blocks `S_k`, and its derivatives.

It knows nothing of how the blocks are built. Strata whose blocks have one size `s` are stacked as
a *group*, and every list here has an item for each group. docs/methods.md defines the symbols.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from jvarcomp.backend.arrays import Array, xp
from jvarcomp.core.pytree import Pytree, leaf
from jvarcomp.linalg import log, stacked
from jvarcomp.linalg.stacked import factorise_part, pick, pool, product
from jvarcomp.mixed.solvers.protocol import Derivatives, Profiled, is_absorbed


class Copies(NamedTuple):
    """The data of a group of `K` strata. `C` of their copies are listed, and the rest have no `X`.

    Attributes:
        counts: (K,), `n_k`, the number of all the copies of each stratum.
        stratum: (C,), that of each listed copy.
        fixed, values: (C, s, p) and (C, s), their rows of `X` and `y`.
        scatter: (K, s, s), the sum of `y y'` over the copies that are not listed.
    """

    counts: Array
    stratum: Array
    fixed: Array
    values: Array
    scatter: Array

    def whitened(self, inverse: Array) -> "Copies":
        """The same with each copy multiplied by its stratum's matrix in `inverse`, (K, s, s)."""
        own = pick(inverse, self.stratum)
        return self._replace(
            fixed=product(own, self.fixed),
            values=product(own, self.values[..., None])[..., 0],
            scatter=product(product(inverse, self.scatter), inverse.mT),
        )

    def squares(self, columns: Array) -> Array:
        """(K, s, s), each stratum's sum of `D D'` over its listed copies `D`, (C, s, any)."""
        return pool(product(columns, columns.mT), self.stratum, len(self.counts))


class Changes(Protocol):
    """The derivatives `B_ki` of the blocks along `k` directions, as the sums that are needed."""

    def whitened(self, inverses: Sequence[Array]) -> Self:
        """Those of `L B L'`, for each group's matrices `L`, (K, s, s)."""

    def traces(self, weights: Sequence[Array]) -> Array:
        """(k,), `sum tr(B_ki N_k)` for symmetric `weights` `N`, (K, s, s)."""

    def pair_traces(self, weights: Sequence[Array]) -> Array:
        """(k, k), `sum tr(B_ki B_kj N_k)` likewise."""

    def forms(self, strata: Sequence[Array], columns: Sequence[Array]) -> Array:
        """(k, c, c), `sum D' B_ki D` over copies with these `columns` `D`, (C, s, c)."""

    def pair_forms(self, strata: Sequence[Array], columns: Sequence[Array]) -> Array:
        """(k, k, c, c), `sum D' B_ki B_kj D` likewise."""


class DenseChanges(NamedTuple):
    """`Changes` from the matrices `B_ki` themselves: (K, k, s, s) for each group."""

    groups: Sequence[Array]

    def whitened(self, inverses: Sequence[Array]) -> "DenseChanges":
        halves = map(_times, self.groups, inverses)
        return DenseChanges([_times(x.mT, y) for x, y in zip(halves, inverses, strict=True)])

    def traces(self, weights: Sequence[Array]) -> Array:
        pairs = zip(self.groups, weights, strict=True)
        return sum((changes * weight[:, None]).sum((0, 2, 3)) for changes, weight in pairs)

    def pair_traces(self, weights: Sequence[Array]) -> Array:
        weighted = _by_direction(list(map(_times, self.groups, weights)))
        return product(_by_direction(self.groups), weighted.T)

    def forms(self, strata: Sequence[Array], columns: Sequence[Array]) -> Array:
        rows = join_rows(columns)
        forms = product(rows.T, self._applied(strata, columns))
        return forms.reshape(len(forms), -1, len(forms)).swapaxes(0, 1)

    def pair_forms(self, strata: Sequence[Array], columns: Sequence[Array]) -> Array:
        applied, width = self._applied(strata, columns), columns[0].shape[2]
        count = applied.shape[1] // width
        return product(applied.T, applied).reshape(count, width, count, width).swapaxes(1, 2)

    def _applied(self, strata: Sequence[Array], columns: Sequence[Array]) -> Array:
        """(all the copies' rows, k * c), `B_ki D` side by side."""
        parts = []
        for changes, stratum, own in zip(self.groups, strata, columns, strict=True):
            count, size, _ = own.shape
            rows = pick(changes.swapaxes(1, 2).reshape(len(changes), -1, size), stratum)
            parts.append(product(rows, own).reshape(count, size, -1))
        return join_rows(parts)


class _Regression(NamedTuple):
    """Generalised least squares, with each copy whitened by the `inverses` of its block's factor.

    The groups' `values` are the residuals. `integrated' integrated` is the covariance of the
    restricted coefficients, given the others.
    """

    profiled: Profiled
    inverses: list[Array]
    groups: list[Copies]
    integrated: Array


class Sample(Pytree):
    """One data set, as copies of blocks. Its values leave out the constant in `2 pi`.

    Attributes:
        fitted, restricted: (p,), the coefficients that are estimated, and the first of those,
            which are integrated out. The others are zero.
    """

    groups: tuple[Copies, ...] = leaf()
    fitted: Array = leaf()
    restricted: Array = leaf()

    def profile(self, blocks: Sequence[Array]) -> Profiled:
        """The log-likelihood when each group's strata have these `blocks`, (K, s, s)."""
        return self._regress(blocks).profiled

    def differentiate(
        self, blocks: Sequence[Array], changes: Changes, second: bool = False
    ) -> Derivatives:
        """The derivatives of `profile` along these `changes` in the blocks."""
        profiled, inverses, groups, integrated = self._regress(blocks)
        changes, strata = changes.whitened(inverses), [x.stratum for x in groups]
        counts, leverages, scatters, columns = [], [], [], []
        for group in groups:
            residuals = group.values[..., None]
            identity = np.eye(residuals.shape[1], dtype=residuals.dtype)
            counts.append(group.counts[:, None, None] * identity[None])
            leverages.append(group.squares(product(group.fixed, integrated.T[None])))
            scatters.append(group.scatter + group.squares(residuals))
            columns.append(xp.concatenate([group.fixed, residuals], 2))

        forms, traces = changes.forms(strata, columns), changes.traces(counts)
        first, mixed = forms[:, :-1, :-1], forms[:, :-1, -1]  # `P_i` and `u_i`.
        taken = product(product(integrated[None], first), integrated.T[None])
        score = (changes.traces(scatters) - traces + stacked.diagonals(taken).sum(1)) / 2
        taken = taken.reshape(len(taken), -1)
        left = [count - 2 * leverage for count, leverage in zip(counts, leverages, strict=True)]
        expected = (changes.pair_traces(left) + product(taken, taken.T)) / 2
        moved = product(product(mixed, profiled.covariance), mixed.T)
        observed = changes.pair_traces(scatters) - moved - expected

        beyond = traces - (profiled.covariance[None] * first).sum((1, 2))
        absorbed = is_absorbed(beyond, traces)
        pairs = changes.pair_forms(strata, [x.fixed for x in groups]) if second else None
        return Derivatives(profiled, score, expected, observed, first, pairs, absorbed)

    def _regress(self, blocks: Sequence[Array]) -> _Regression:
        roots, inverses = zip(*map(stacked.factorise, blocks), strict=True)
        groups = list(map(Copies.whitened, self.groups, inverses))
        fixed = join_rows([x.fixed for x in groups])
        values = join_rows([x.values[..., None] for x in groups])
        pivots, inverse = factorise_part(product(fixed.T, fixed), self.fitted)
        coefficients = product(inverse.T, product(inverse, product(fixed.T, values)))
        # The residuals are formed before they are squared, so that nothing cancels.
        deviance, left = 2 * xp.where(self.restricted, log(pivots), 0).sum(), []
        for group, root in zip(groups, roots, strict=True):
            residuals = group.values - product(group.fixed, coefficients[None])[..., 0]
            deviance = (
                deviance
                + 2 * (group.counts[:, None] * log(stacked.diagonals(root))).sum()
                + stacked.diagonals(group.scatter).sum()
                + (residuals * residuals).sum()
            )
            left.append(group._replace(values=residuals))
        profiled = Profiled(-deviance / 2, coefficients[:, 0], product(inverse.T, inverse))
        integrated = xp.where(self.restricted[:, None], inverse, 0)
        return _Regression(profiled, list(inverses), left, integrated)


def join_rows(arrays: Sequence[Array], axes: int = 1) -> Any:
    """The rows of several arrays in one matrix, whose columns are their last `axes`."""
    rows = [x.reshape(-1, int(np.prod(x.shape[-axes:]))) for x in arrays]
    return xp.concatenate(rows) if len(rows) > 1 else rows[0]


def _times(changes: Array, matrices: Array) -> Array:
    """Each stratum's changes, times the transpose of its matrix."""
    rows = changes.reshape(len(changes), -1, changes.shape[-1])
    return product(rows, matrices.mT).reshape(changes.shape)


def _by_direction(groups: Sequence[Array]) -> Array:
    """(k, all the blocks' entries)."""
    return join_rows([xp.moveaxis(x, 1, -1) for x in groups]).T
