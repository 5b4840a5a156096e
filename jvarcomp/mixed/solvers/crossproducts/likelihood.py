"""The likelihood from the cross-products, and its derivatives in the variances.

Let `V0` be the covariance of the leading term and the errors, `V_1` the leading term's at unit
variance, and `D = [Z X y]` the dense columns with the response. All follows from three small
matrices: `gram = D' V0^-1 D`, and `once` and `twice`, with one and two more factors `V_1 V0^-1`.

The derivatives are found along the leading term, each other term, and `V` itself. As `V` is
linear in the variances, that along the errors is a combination of those.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jvarcomp.backend.arrays import Array, xp
from jvarcomp.backend.numpy_batch import on_blocks
from jvarcomp.core.pytree import leaf
from jvarcomp.mixed.solvers.crossproducts.reduction import (
    DataProducts,
    DesignProducts,
    inverse_factor,
)
from jvarcomp.mixed.solvers.protocol import Derivatives, Likelihood, Profiled

CACHED = 2**17
"""So many numbers stay in a processor's cache."""

# With up to so many dense columns, a call of BLAS for each response costs more than it saves.
_FEW_COLUMNS = 4
# A term that keeps less than this share of its trace beside the fixed effects is absorbed.
_ABSORBED = 1e-10
# Past this `variance_ratio`, too few digits are left to search by.
_HOPELESS_RATIO = 1e9


class CrossProductLikelihood(Likelihood):
    """One response's.

    Attributes:
        order: the components, with the leading term first and the errors last.
        members: (other terms, their columns), which columns are whose.
        sizes: for each term, what a unit of its variance adds to a level's sum.
        held: the coefficients at which ML is evaluated, or None for the best.
    """

    order: tuple[int, ...]
    is_restricted: bool
    members: Array = leaf()
    sizes: Array = leaf()
    design: DesignProducts = leaf()
    data: DataProducts = leaf()
    held: Any = leaf(default=None)

    def scales(self, covs: Sequence[Array]) -> list[Array]:
        *terms, errors = covs
        return [*(x + errors / self.sizes[i] for i, x in enumerate(terms)), errors]

    def profile(self, covs: Sequence[Array]) -> Profiled:
        best = self._by_blocks(lambda x: x.profiled, self._variances(covs))
        if self.held is None:
            return best
        miss = (self.held - best.coefficients)[:, None]
        loss = (miss * xp.linalg.solve(best.covariance, miss)).sum() / 2
        return Profiled(best.value - loss, self.held, 0 * best.covariance)

    def differentiate(
        self, covs: Sequence[Array], directions: Sequence[Array], second: bool = False
    ) -> Derivatives:
        variances = self._variances(covs)
        lengths = xp.concatenate([x[:, 0] for x in directions])
        owners = np.repeat(np.arange(len(covs)), list(map(len, directions)))
        # A unit of the errors' variance is V, less what the terms add to it, over that variance.
        errors = xp.concatenate([-variances[:-1], np.ones(1, variances.dtype)]) / variances[-1]
        is_errors, terms = owners[:, None] == len(covs) - 1, owners[:, None] == self.order
        change = lengths * xp.where(is_errors, errors[None], terms.astype(variances.dtype))
        found = self._by_blocks(lambda x, y: x.derivatives(y, second), variances, change)
        # With no information a search ends, which would otherwise wander among rounding errors.
        expected = xp.where(self.variance_ratio(covs) < _HOPELESS_RATIO, found.expected, np.nan)
        absorbed = found.absorbed[np.argsort(self.order)[owners]]
        return found._replace(expected=expected, absorbed=absorbed)

    def variance_ratio(self, covs: Sequence[Array]) -> Array:
        """What the terms add to a level's sum, over what the errors do. It costs as many digits."""
        *terms, errors = (x[0, 0] for x in covs)
        return (xp.stack(terms) * self.sizes).sum() / errors

    def _variances(self, covs: Sequence[Array]) -> Array:
        return xp.concatenate([covs[index][0] for index in self.order])

    def _by_blocks(self, function: Any, variances: Array, *arguments: Array) -> Any:
        """A function of the `Factorisation` at these variances."""

        def call(design: Any, data: Any, variances: Array, *arguments: Array) -> Any:
            factorisation = Factorisation(self.members, design, data, variances, self.is_restricted)
            return function(factorisation, *arguments)

        columns, levels = self.design.between.shape
        if columns <= _FEW_COLUMNS:
            return call(self.design, self.data, variances, *arguments)
        width = max(1, CACHED // ((columns + 1) * (columns + 1 + levels)))
        return on_blocks(call, width, self.design, self.data, variances, *arguments)


class Factorisation:
    """Henderson's equations at these `variances`, factorised. All broadcasts over leading axes.

    The variances are the leading term's, the other terms', and the errors'.
    """

    def __init__(
        self,
        members: Array,
        design: DesignProducts,
        data: DataProducts,
        variances: Array,
        is_restricted: bool,
    ) -> None:
        self._members, self._random = members, members.shape[1]
        random, width, noise = self._random, data.within.shape[-1], variances[..., -1:]
        precisions = 1 / (noise + variances[..., :1] * design.roots)
        self._leverages = design.roots * precisions
        self._between = _join([design.between, data.between[..., None, :]], -2)
        self._weighted = self._between * precisions[..., None, :]
        within = _bordered(design.within, data.within)
        self._gram = self._weighted @ self._between.mT + within / noise[..., None]

        spreads = xp.sqrt(variances[..., 1:-1] @ members)
        spreads = _join([spreads, np.ones(width - random, noise.dtype)], -1, 1)
        prior = np.diag(np.arange(width) < random).astype(noise.dtype)
        scaled = self._gram * (spreads[..., None] * spreads[..., None, :])
        inverse, pivots = inverse_factor(scaled + prior)
        # Its rows whiten the random columns, then the fixed ones, and then the response.
        self._whitener = inverse * spreads[..., None, :]
        self._residual = self._whitener[..., -1, :, None] * pivots[..., -1:, None]
        self._square = pivots[..., -1] ** 2

        self._integrated = width - 1 if is_restricted else random
        self._df = design.rows - (self._integrated - random)
        log_det = (design.rows - precisions.shape[-1]) * xp.log(noise[..., 0])
        log_det = log_det - xp.log(precisions).sum(-1)
        log_det = log_det + 2 * xp.log(pivots[..., : self._integrated]).sum(-1)
        half = self._whitener[..., random:-1, random:-1]
        self.profiled = Profiled(
            -(log_det + self._square) / 2, -self._residual[..., random:-1, 0], half.mT @ half
        )

    def derivatives(self, change: Array, second: bool) -> Derivatives:
        """Along the rows of `change`, which weigh the terms and `V`. `absorbed` is for those."""
        random, width = self._random, self._gram.shape[-1]
        weighted = self._weighted * self._leverages[..., None, :]
        once = weighted @ self._between.mT
        twice = (weighted * self._leverages[..., None, :]) @ self._between.mT
        traces, trace_products, absorbed = self._traces(once, twice)

        # With these `vectors`, E = V0^-1 D vectors is V^-1 times X and the residuals.
        effects = self._whitener[..., :random, :]
        fixed = np.eye(width, width - 1 - random, -random, dtype=once.dtype)
        fixed = fixed - effects.mT @ (effects @ self._gram[..., random:-1])
        vectors = _join([fixed, self._residual], -1)
        forms = self._forms(vectors, once)
        # The search needs the products of the residuals alone.
        kept = slice(None) if second else slice(-1, None)
        products = self._form_products(vectors[..., kept], forms[..., kept, kept], once, twice)

        forms = _combine(change, forms, 3)
        score = (forms[..., -1, -1] - _combine(change, traces, 1)) / 2
        expected = change @ trace_products @ change.mT / 2
        moved = forms[..., :-1, -1]
        quadratic = change @ products[..., -1, -1] @ change.mT
        observed = quadratic - moved @ self.profiled.covariance @ moved.mT - expected
        pairs = None  # The `Q_ij`.
        if second:
            pairs = _combine(change, products[..., :-1, :-1], 4).swapaxes(-4, -3)
            pairs = _combine(change, pairs, 4).swapaxes(-4, -3)
        first = forms[..., :-1, :-1]
        return Derivatives(self.profiled, score, expected, observed, first, pairs, absorbed)

    def _traces(self, once: Array, twice: Array) -> tuple[Array, Array, Array]:
        """`tr(P V_i)`, `tr(P V_i P V_j)`, and whether `P` leaves nothing of `V_i`.

        Under ML, `P` stands for `V^-1`.
        """
        members, random, leverages = self._members, self._random, self._leverages
        rows, gram = self._whitener[..., : self._integrated, :], self._gram[..., :random]
        taken = rows @ gram
        left = gram[..., :random, :] - taken.mT @ taken
        residuals = np.eye(rows.shape[-1], random, dtype=rows.dtype) - rows.mT @ taken
        across = xp.einsum("...ij,...ij->...j", once @ residuals, residuals) @ members.T
        inverse = rows.mT @ rows
        applied = inverse @ once
        leading = (leverages * leverages).sum(-1) - 2 * _inner(inverse, twice)
        first_row = _join([(leading + _inner(applied, applied.mT))[..., None], across], -1, 1)
        others = _join([across[..., None], members @ (left * left) @ members.T], -1)
        products = _join([first_row[..., None, :], others], -2)

        total, df = leverages.sum(-1, keepdims=True), xp.asarray(self._df)[..., None]
        leading = total - xp.einsum("...ii->...", applied)[..., None]
        traces = _join([leading, xp.diagonal(left, 0, -2, -1) @ members.T, df], -1, 1)
        whole = _join([total, xp.diagonal(gram, 0, -2, -1) @ members.T, df], -1, 1)
        return traces, _bordered(products, traces), traces <= _ABSORBED * whole

    def _forms(self, vectors: Array, once: Array) -> Array:
        """`E' V_i E`, (directions, k, k), for `k` vectors."""
        pushed = self._gram @ vectors
        sums = pushed[..., : self._random, :]
        others = (self._members[:, None] * sums.mT[..., None, :, :]) @ sums[..., None, :, :]
        leading = vectors.mT @ once @ vectors
        # E' V E is the products of E with X and the residuals, which are orthogonal to X.
        count = vectors.shape[-1]
        is_fixed = np.arange(count) < count - 1
        whole = _join(
            [pushed[..., self._random : -1, :], self._square[..., None, None] * ~is_fixed], -2
        )
        whole = xp.where(is_fixed[:, None] == is_fixed, whole, 0)
        return _join([leading[..., None, :, :], others, whole[..., None, :, :]], -3, 3)

    def _form_products(self, vectors: Array, forms: Array, once: Array, twice: Array) -> Array:
        """`E' V_i V^-1 V_j E`, (directions, directions, k, k), given the vectors' `forms`."""
        random, count, terms = self._random, vectors.shape[-1], len(self._members) + 1
        sums = self._gram[..., :random, :] @ vectors
        parts = self._members.T[:, :, None] * sums[..., None, :]
        parts = parts.reshape(*parts.shape[:-2], (terms - 1) * count)
        pushed = _join([once @ vectors, self._gram[..., :random] @ parts], -1)
        others = parts.mT @ pushed[..., :random, :]
        leading = _join([vectors.mT @ twice @ vectors, others[..., :count].mT], -1)
        taken = self._whitener[..., :random, :] @ pushed
        products = _join([leading, others], -2) - taken.mT @ taken
        products = products.reshape(*products.shape[:-2], terms, count, terms, count)
        products = _join([products.swapaxes(-3, -2), forms[..., :-1, None, :, :]], -3, 4)
        return _join([products, forms[..., None, :, :, :]], -4, 4)


def _join(arrays: Sequence[Array], axis: int, rank: int = 2) -> Array:
    """Concatenate arrays with `rank` axes of their own, whose leading axes are broadcast."""
    leading = max((x.shape[:-rank] for x in arrays), key=len)
    wide = [
        x if x.ndim == len(leading) + rank else xp.broadcast_to(x, leading + x.shape[-rank:])
        for x in arrays
    ]
    return xp.concatenate(wide, axis)


def _bordered(matrix: Array, border: Array) -> Array:
    """A symmetric matrix with one more row and column."""
    return _join([_join([matrix, border[..., :-1, None]], -1), border[..., None, :]], -2)


def _inner(left: Array, right: Array) -> Array:
    return xp.einsum("...ij,...ij->...", left, right)


def _combine(change: Array, array: Array, rank: int) -> Array:
    """`change` times the first of an array's `rank` own axes."""
    leading, (count, *rest) = array.shape[:-rank], array.shape[-rank:]
    combined = change @ array.reshape(*leading, count, -1)
    return combined.reshape(*combined.shape[:-1], *rest)
