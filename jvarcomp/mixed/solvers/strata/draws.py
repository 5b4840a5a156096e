"""The strata's statistics, drawn directly at a cost that does not depend on the sample size."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jvarcomp.backend.arrays import Array, xp
from jvarcomp.linalg import stacked
from jvarcomp.linalg.stacked import pick, product
from jvarcomp.mixed.solvers.strata.layout import Group
from jvarcomp.sampling import keys, rejection


def draw_copies(
    key: Any, groups: Sequence[Group], covs: Sequence[Array]
) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    """For each group, the `values` and `scatter` of its `Copies`, with a mean of zero.

    A listed copy is normal, and the others of a stratum add up to one Wishart matrix.
    """
    dtype, (first, second) = covs[0].dtype, keys.split(key)
    freedom = [xp.asarray(x.freedom, dtype) for x in groups]
    shapes = [x.fixed.shape[:2] for x in groups]
    shapes += [(*x.blocks.padding.shape, x.fixed.shape[1]) for x in groups]
    normals = _pieces(keys.normal(first, (sum(map(math.prod, shapes)),), dtype), shapes)
    dfs = [
        df[:, None] - np.arange(x.fixed.shape[1], dtype=dtype)[None]
        for x, df in zip(groups, freedom, strict=True)
    ]
    squares = rejection.chi_square(second, xp.concatenate([x.reshape(-1) for x in dfs]))
    squares = _pieces(squares, [x.shape for x in dfs])

    values, scatters = [], []
    for index, group in enumerate(groups):
        root = stacked.factorise(group.blocks.at(covs))[0]
        root = xp.where(group.blocks.padding[..., None] > 0, 0, root)
        listed = product(pick(root, group.stratum), normals[index][..., None])[..., 0]
        values.append(xp.where(group.kind[:, None] >= 0, listed, 0))
        factor = rejection.bartlett(normals[len(groups) + index], squares[index], freedom[index])
        factor = product(root, factor)
        scatters.append(product(factor, factor.mT))
    return tuple(values), tuple(scatters)


def _pieces(vector: Array, shapes: Sequence[tuple[int, ...]]) -> list[Array]:
    ends = np.cumsum([0, *map(math.prod, shapes)]).tolist()
    return [vector[a:b].reshape(shape) for a, b, shape in zip(ends, ends[1:], shapes, strict=False)]
