"""Strata for a fit that has no independent ones, from its likelihood alone.

Triangular combinations of the components have uncorrelated scores. Each is treated as a stratum:
its information gives its degrees of freedom, and a step of Fisher scoring that ignores the
boundary gives its mean square. In a balanced design under REML they are the true strata.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jvarcomp.core.compilation import compiled
from jvarcomp.core.compiler_options import hasty
from jvarcomp.core.contract import Model
from jvarcomp.core.domains import Covariance
from jvarcomp.inference.intervals import Strata

MOST_PARAMETERS = 300


class _Block(NamedTuple):
    """A covariance among the parameters' leaves, with a `basis` array for each coordinate.

    `places` are its coordinates among all, and form the lower triangle of a matrix of this `size`.
    """

    leaf: int
    size: int
    places: np.ndarray
    basis: np.ndarray

    def matrix(self, coordinates: np.ndarray) -> np.ndarray:
        return np.tensordot(coordinates, _symmetric_basis(self.size), 1)

    def coordinates(self, matrix: np.ndarray) -> np.ndarray:
        return matrix[..., *np.tril_indices(self.size)]


class _Stratum(NamedTuple):
    """`rows` of the triangular map, and degrees of freedom for variances and for correlations."""

    block: _Block
    rows: np.ndarray
    square: np.ndarray
    dfs: np.ndarray
    pair_df: float


def effective_strata(
    model: Model,
    stats: Any,
    params: Any,
    components: Callable[[Any], Sequence[np.ndarray]],
) -> Strata | None:
    """Approximate strata about the fitted `params`. Pass the model under REML if it has one.

    `components` maps parameters, whose covariances are (..., p, p), to the report's components,
    and is linear. There are none past `MOST_PARAMETERS` variances and covariances, or
    if the information is singular.
    """
    leaves, tree = jax.tree.flatten(jax.device_get(params))
    blocks, values = _blocks(model, leaves)
    if len(values) > MOST_PARAMETERS:
        return None
    score, information = _derivatives(model, stats, tree, leaves, blocks)
    try:
        strata = _eliminate(blocks, values, score, information)
    except np.linalg.LinAlgError:
        return None
    order, rows, squares, dfs, pair_dfs = zip(*strata, strict=True)

    def solve(*expected: np.ndarray) -> Sequence[np.ndarray]:
        found, moved = np.zeros((len(expected[0]), len(values))), list(leaves)
        for block, row, stratum in reversed(list(zip(order, rows, expected, strict=True))):
            found[:, block.places] = block.coordinates(stratum) - found @ row.T
            matrices = np.tensordot(found[:, block.places], block.basis, 1)
            moved[block.leaf] = matrices if matrices.ndim == 3 else matrices[:, None, None]
        return components(jax.tree.unflatten(tree, moved))

    return Strata(squares, dfs, solve, approximate=True, pair_dfs=pair_dfs)


def _blocks(model: Model, leaves: list[np.ndarray]) -> tuple[list[_Block], np.ndarray]:
    """The covariances, free of any bound on their rank, and their coordinates."""
    blocks: list[_Block] = []
    values: list[float] = []
    for leaf, (domain, value) in enumerate(
        zip(jax.tree.leaves(model.space()), leaves, strict=True)
    ):
        if domain.is_covariance:
            free = isinstance(domain, Covariance)
            size = len(value) if free else 1
            basis = _symmetric_basis(size) if free else np.array([value / np.ravel(value)[0]])
            blocks.append(_Block(leaf, size, len(values) + np.arange(len(basis)), basis))
            values.extend(blocks[-1].coordinates(np.atleast_2d(value)))
    return blocks, np.array(values)


def _symmetric_basis(size: int) -> np.ndarray:
    rows, columns = np.tril_indices(size)
    basis, index = np.zeros((len(rows), size, size)), np.arange(len(rows))
    basis[index, rows, columns] = basis[index, columns, rows] = 1
    return basis


@hasty
@compiled
def _slopes(model: Model, stats: Any, params: Any, direction: Any) -> tuple[Any, Any]:
    """The gradient, and its derivative along a direction: one small program for all of them."""
    return jax.jvp(jax.grad(lambda x: model.loglik(x, stats)), (params,), (direction,))


def _derivatives(
    model: Model, stats: Any, tree: Any, leaves: list[np.ndarray], blocks: list[_Block]
) -> tuple[np.ndarray, np.ndarray]:
    """The score, and the expected information, which is the Hessian when the data are all zero."""
    zeros = [np.zeros_like(leaf) for leaf in leaves]

    def only(arrays: dict[int, np.ndarray]) -> Any:
        return tree.unflatten([np.asarray(arrays.get(i, zero)) for i, zero in enumerate(zeros)])

    def gather(gradient: Any) -> np.ndarray:
        parts = jax.tree.leaves(jax.device_get(gradient))
        return np.concatenate(
            [np.tensordot(b.basis, parts[b.leaf], b.basis.ndim - 1) for b in blocks]
        )

    model, stats = jax.device_put((model, stats))
    silent, centred = (
        jax.tree.map(np.zeros_like, stats),
        only({b.leaf: leaves[b.leaf] for b in blocks}),
    )
    directions = [only({block.leaf: x}) for block in blocks for x in block.basis]
    score = gather(_slopes(model, stats, only(dict(enumerate(leaves))), directions[0])[0])
    return score, np.array([gather(_slopes(model, silent, centred, x)[1]) for x in directions])


def _eliminate(
    blocks: list[_Block], values: np.ndarray, score: np.ndarray, information: np.ndarray
) -> list[_Stratum]:
    """The strata, outermost first."""

    def stratum(block: _Block) -> _Stratum:
        own = information[np.ix_(block.places, block.places)]
        units = np.sqrt(np.abs(np.outer(own.diagonal(), own.diagonal())))
        half = np.linalg.inv(np.linalg.cholesky(own / units))
        variance = half.T @ half / units
        rows = variance @ information[block.places]
        expected = block.matrix(rows @ values)
        dfs = 2 * expected.diagonal() ** 2 / block.matrix(variance.diagonal()).diagonal()
        square = expected + block.matrix(variance @ score[block.places])
        # Only the first stratum's mean square is sure to be positive.
        square = square if (square.diagonal() > 0).all() else expected
        if not (np.isfinite(square).all() and (dfs > 0).all()):
            raise np.linalg.LinAlgError
        pair_df = _pair_df(block, expected, variance) if block.size > 1 else dfs[0]
        return _Stratum(block, rows, square, dfs, pair_df)

    strata = []
    while blocks:
        # An outer stratum contains the inner ones' components, and has fewer degrees of freedom.
        strata.append(min(map(stratum, blocks), key=lambda found: found.dfs.mean()))
        block, rows = strata[-1][:2]
        score = score - rows.T @ score[block.places]
        information = information - rows.T @ information[block.places]
        blocks = [other for other in blocks if other is not block]
    return strata


def _pair_df(block: _Block, expected: np.ndarray, variance: np.ndarray) -> float:
    """The df at which Fisher's z of the correlations has, on average, its variance 1 / df.

    Two responses are observed together less often than either is observed.
    """
    place = block.matrix(np.arange(len(variance))).astype(int)
    i, j = np.tril_indices(block.size, -1)
    places = np.stack([place[i, j], place[i, i], place[j, j]], 1)
    scale = np.sqrt(expected[i, i] * expected[j, j])
    r = expected[i, j] / scale
    slopes = np.stack([1 / scale, -r / 2 / expected[i, i], -r / 2 / expected[j, j]], 1)
    spread = np.einsum(
        "ka,kab,kb->k", slopes, variance[places[:, :, None], places[:, None]], slopes
    )
    return float(1 / np.mean(spread / (1 - r**2) ** 2))
