"""The solver: which designs it takes, and a response's problem in standard units."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from jvarcomp.backend.arrays import Array, is_traced, on_numpy, xp
from jvarcomp.backend.numpy_batch import on_blocks
from jvarcomp.core.pytree import leaf
from jvarcomp.mixed.design import MixedDesign
from jvarcomp.mixed.solvers.crossproducts.likelihood import CACHED, CrossProductLikelihood
from jvarcomp.mixed.solvers.crossproducts.reduction import Columns, DataProducts, DesignProducts
from jvarcomp.mixed.solvers.crossproducts.starts import Grid, moments
from jvarcomp.mixed.solvers.protocol import Problem, Solver, Units

# Past this many dense columns, eliminating nested terms one by one is as fast.
_MOST_COLUMNS = 128

# Up to this `variance_ratio` a fit is as accurate as any other solver's.
_MOST_RATIO = 1e5


class Statistics(NamedTuple):
    """A response's products, and the design's if the response has weights of its own."""

    data: DataProducts
    design: DesignProducts | None


class CrossProducts(Solver):
    """For one response, if each term has one variance and all but one have few levels.

    Attributes:
        order, members, sizes: those of its `CrossProductLikelihood`.
        design: the products for a response that has every row, with the design's weights.
        back: maps the coefficients of the orthonormal fixed columns to the model's.
    """

    order: tuple[int, ...]
    members: Array = leaf()
    sizes: Array = leaf()
    columns: Columns = leaf()
    design: DesignProducts = leaf()
    back: Array = leaf()
    is_restricted: bool = False

    @classmethod
    def of(cls, design: MixedDesign) -> Self | None:
        """The solver, or None if the design does not suit it."""
        if not _is_suited(design):
            return None
        rows, terms = len(design.fixed), design.terms
        roots = np.ones(rows) if design.weights is None else np.sqrt(design.weights)
        levels, codes = zip(*(np.unique(x.levels, return_inverse=True) for x in terms), strict=True)
        ranks = [(x.relationship is not None, len(y)) for x, y in zip(terms, levels, strict=True)]
        lead = ranks.index(max(ranks))
        others = [index for index in range(len(terms)) if index != lead]
        counts = [len(levels[index]) for index in others]
        if sum(counts) + design.fixed.shape[1] > _MOST_COLUMNS:
            return None

        own = [roots if x.design is None else roots * x.design[:, 0] for x in terms]
        basis, forward = np.linalg.qr(roots[:, None] * design.fixed)
        dense = [(np.arange(len(levels[i]))[:, None] == codes[i]) * own[i] for i in others]
        sizes = np.array([x @ x / len(y) for x, y in zip(own, levels, strict=True)])
        columns = Columns(
            len(levels[lead]),
            len(forward),
            codes[lead],
            roots,
            own[lead],
            np.vstack([*dense, basis.T]),
        )
        if terms[lead].relationship is not None:
            lengths = np.sqrt(np.bincount(codes[lead], own[lead] ** 2))
            spectrum = terms[lead].relatives.spectrum(levels[lead], lengths)
            columns = columns.replace(eigenvalues=spectrum.roots, eigenvectors=spectrum.vectors)
            sizes[lead] = spectrum.roots.mean()
        with on_numpy():
            products = columns.design_products(np.ones(rows))
        members = np.repeat(np.eye(len(others)), counts, 1)
        order = lead, *others, len(terms)
        return cls(order, members, sizes, columns, products, np.linalg.inv(forward))

    @property
    def takes_holes(self) -> bool:
        """Whether a response may have its own weights or missing values. Relatives allow none."""
        return self.columns.eigenvectors is None

    def restricting(self) -> Self:
        return self.replace(is_restricted=True)

    def reduce(self, values: Array, observed: Any) -> Statistics:
        columns, rows = self.columns, len(values)
        if observed is None:
            products = functools.partial(columns.data_products, weights=None)
            return Statistics(on_blocks(products, max(1, CACHED // rows), values[:, 0]), None)
        if not self.takes_holes:
            raise ValueError("cross-products of relatives need the design's own rows and weights")
        weights, width = observed[:, 0], max(1, 4 * CACHED // columns.dense.size)
        values = xp.where(weights > 0, values[:, 0], 0)
        data = on_blocks(columns.data_products, width, values, weights)
        return Statistics(data, on_blocks(columns.design_products, width, weights))

    def problem(self, statistics: Any, covs: Any = None, coefficients: Any = None) -> Problem:
        return _Problem(self, statistics, None if self.is_restricted else coefficients)


class _Problem(Problem):
    likelihood: CrossProductLikelihood

    def __init__(self, solver: CrossProducts, statistics: Statistics, coefficients: Any) -> None:
        data, back = statistics.data, xp.asarray(solver.back)
        self._is_shared = statistics.design is None
        design = statistics.design or solver.design
        df, volume = design.rows, 0
        if solver.is_restricted:
            df, volume = df - len(back), xp.log(abs(xp.diagonal(back))).sum()
        offset = design.log_weight / 2 + volume - df * xp.log(data.unit * math.sqrt(2 * math.pi))
        unit, count = data.unit[None, None], len(solver.order)
        origin = (back * data.origin[None]).sum(1)
        self.units = Units((1 / unit,) * count, (unit,) * count, origin, back * unit, offset)
        held = None
        if coefficients is not None:
            held = xp.linalg.solve(back, (coefficients - origin)[:, None])[:, 0] / data.unit
        # A level's sum is as precise as its weights are large.
        sizes = solver.sizes * (design.roots.sum() / solver.design.roots.sum())
        self.likelihood = CrossProductLikelihood(
            solver.order, solver.is_restricted, solver.members, sizes, design, data, held
        )

    def starts(self) -> list[list[Array]]:
        own = self.likelihood
        if self._is_shared and len(own.sizes) == 1 and Grid.suits(own.design):
            grid = Grid(own.design, own.is_restricted)
            starts = on_blocks(grid.maxima, CACHED // grid.points, own.data)
        else:
            width = max(1, CACHED // own.design.between.size)
            starts = on_blocks(functools.partial(moments, own.members), width, own.design, own.data)
        return [[start[i][None, None] for i in np.argsort(own.order)] for start in starts]

    def is_valid(self, covs: Sequence[Array]) -> Array:
        """Whether the fit is accurate. If not, another solver may still find one that is."""
        return self.likelihood.variance_ratio(covs) < _MOST_RATIO


def _is_suited(design: MixedDesign) -> bool:
    """A lone related term is left to the strata, which let the errors' variance be zero."""
    related = sum(term.relationship is not None for term in design.terms)
    return (
        not is_traced(design)
        and set(design.sizes) == {1}
        and related < min(2, len(design.terms))
        and design.observed is None
        and design.fixed.ndim == 2
        and design.fixed.shape[1] > 0
    )
