"""Each fixed term's type III hypothesis, as combinations of the coefficients."""

from collections.abc import Hashable, Mapping
from typing import TypeVar

import numpy as np

from jvarcomp.analyze.formula.aliasing import PIECE, aliasing, triangle
from jvarcomp.analyze.formula.coding import Block, Categories, Values
from jvarcomp.analyze.formula.matrices import Matrices
from jvarcomp.analyze.formula.terms import label

Name = TypeVar("Name", bound=Hashable)

# A column takes part in another if it gives more than this share of that one's length.
_NEGLIGIBLE = 1e-7


def type_three(matrices: Matrices) -> dict[str, np.ndarray]:
    """For each fixed term, the combinations (df, coefficients) that are zero if it has no effect.

    These are SAS's type III hypotheses, which no choice of contrasts changes. With an indicator
    for every level, a term's hypothesis is estimable, involves only it and the terms that contain
    it, and is orthogonal to theirs. A nested factor contains the factors that it is nested in.
    A term that is wholly aliased has no rows. Satterthwaite's df depends on the rows chosen,
    which are lmerTest's.
    """
    recipe, values = matrices.recipe, matrices.values
    blocks, (kept, _, root) = recipe.blocks, recipe.aliasing
    owners = column_owners(blocks, values)
    terms = {label(block.product): index for index, block in enumerate(blocks) if block.product}
    if len(terms) == 1:
        rows = root / root.diagonal()[:, None]
        return {name: rows[owners[kept] == index] for name, index in terms.items()}

    # `own` has a row for each coefficient under treatment contrasts.
    treated = {
        node: x._replace(coding="treatment") if isinstance(x, Categories) else x
        for node, x in values.items()
    }
    own = np.eye(len(kept))
    if any(x.coding != "treatment" for x in recipe.predictors.values()):
        columns = _coefficients(matrices, blocks, treated)
        kept = aliasing(root @ columns).kept
        own, root = np.linalg.inv(columns[:, kept]), root @ columns[:, kept]
    is_plain = len(kept) == len(owners) and not any(block.full for block in blocks)
    contains = _containment(blocks, values)
    if is_plain and not contains.any():
        return {name: own[owners[kept] == index] for name, index in terms.items()}

    # `estimable` has the same rows as weights on an indicator for every level.
    full = [block._replace(full=frozenset(block.variables)) for block in blocks]
    estimable, holders = own @ _coefficients(matrices, full, treated), column_owners(full, values)
    found = {}
    for name, index in terms.items():
        is_above, is_own = contains[:, index], np.arange(len(blocks)) == index
        mine, above = (np.eye(len(kept))[x[owners[kept]]] for x in (is_own, is_above))
        if not is_plain:
            both = _free_of(
                np.vstack([above, mine]), estimable[:, ~(is_own | is_above)[holders]], root
            )
            above = _free_of(both, estimable[:, is_own[holders]], root)
            mine = np.vstack([above, both])
            mine = (
                mine[aliasing(mine.T, has_offsets=False).kept[len(above) :]] if len(mine) else mine
            )
        if len(mine) and len(above):
            mine = mine - np.linalg.lstsq((above @ estimable).T, (mine @ estimable).T)[0].T @ above
        found[name] = mine @ own
    return found


def nesting(factors: Mapping[Name, Categories]) -> dict[Name, list[Name]]:
    """For each factor, those with fewer levels that its own level determines."""

    def is_within(inner: Categories, outer: Categories) -> bool:
        if len(inner.levels) <= len(outer.levels):
            return False
        parents = np.zeros(len(inner.levels), int)
        parents[inner.codes] = outer.codes
        return bool((parents[inner.codes] == outer.codes).all())

    return {
        name: [x for x in factors if is_within(own, factors[x])] for name, own in factors.items()
    }


def column_owners(blocks: list[Block], values: Values) -> np.ndarray:
    """For each of the blocks' columns, the index of its block."""
    return np.repeat(np.arange(len(blocks)), [block.width(values) for block in blocks])


def _containment(blocks: list[Block], values: Values) -> np.ndarray:
    """(outer, inner): whether one term is another times further factors."""
    used = {node for block in blocks for node in block.product}
    factors = {node: x for node, x in values.items() if node in used and isinstance(x, Categories)}
    parents = nesting(factors)
    sets = [set(x.product).union(*(parents.get(node, ()) for node in x.product)) for x in blocks]
    found = [[bool(y) and y < x and x - y <= factors.keys() for y in sets] for x in sets]
    return np.array(found, bool).reshape(len(blocks), len(blocks))


def _free_of(rows: np.ndarray, columns: np.ndarray, root: np.ndarray) -> np.ndarray:
    """A basis of the combinations of `rows` (k, coefficients) that give these columns no weight.

    `columns` are combinations of the design's, whose triangular factor is `root`. A row that gives
    them no weight already is kept as it is.
    """
    if not rows.size or not columns.size:
        return rows
    sizes = np.linalg.norm(root @ columns, axis=0)
    weights = rows @ columns / np.where(sizes > 0, sizes, 1)
    largest = (abs(rows) / np.linalg.norm(root, axis=0)).max(1, keepdims=True)
    weights[abs(weights) < _NEGLIGIBLE * largest] = 0
    kept, relations, _ = aliasing(weights.T, has_offsets=False)
    return np.delete(rows - relations.T @ rows[kept], kept, 0)


def _coefficients(matrices: Matrices, terms: list[Block], values: Values) -> np.ndarray:
    """These terms' columns, as combinations of the fitted ones."""

    def piece(rows: slice) -> np.ndarray:
        fixed, part = matrices.fixed[rows], {node: x.take(rows) for node, x in values.items()}
        return np.hstack([fixed, *(block.matrix(part, len(fixed)) for block in terms)])

    rows, count = matrices.fixed.shape
    joint = triangle(piece(slice(start, start + PIECE)) for start in range(0, rows, PIECE))
    return np.linalg.solve(joint[:count, :count], joint[:count, count:])
