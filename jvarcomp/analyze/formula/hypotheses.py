"""Combinations of the coefficients: each term's type III hypothesis, and marginal means."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from jvarcomp.analyze.formula.aliasing import PIECE, aliasing, triangle
from jvarcomp.analyze.formula.coding import Block, Categories, Values
from jvarcomp.analyze.formula.matrices import Matrices, Recipe
from jvarcomp.analyze.formula.syntax import Node
from jvarcomp.analyze.formula.terms import label
from jvarcomp.analyze.reading import InputError, read_table
from jvarcomp.analyze.reading.errors import listing, quote

_MOST_CELLS = 100_000


def type_three(matrices: Matrices) -> dict[str, np.ndarray]:
    """For each fixed term, the combinations (df, coefficients) that are zero if it has no effect.

    These are SAS's type III hypotheses, which no choice of contrasts changes. With an indicator
    for every level, a term's hypothesis involves only it and the terms that contain it, and is
    orthogonal to theirs. Satterthwaite's df depends on the rows chosen, which are lmerTest's.
    """
    recipe, values = matrices.recipe, matrices.values
    terms = [block for block in recipe.blocks if block.product]
    owners = np.repeat(np.arange(len(recipe.blocks)), [x.width(values) for x in recipe.blocks])
    kept, _, root = recipe.aliasing
    if len(terms) == 1:
        rows = root / root.diagonal()[:, None]
        return {label(terms[0].product): rows[owners[kept] == len(recipe.blocks) - 1]}

    treated = {
        node: x._replace(coding="treatment") if isinstance(x, Categories) else x
        for node, x in values.items()
    }
    own = np.eye(len(kept))
    if any(x.coding != "treatment" for x in recipe.predictors.values()):
        columns = _coefficients(matrices, recipe.blocks, treated)
        kept = aliasing(root @ columns).kept
        own = np.linalg.inv(columns[:, kept])
    contained = [[_contains(y, x, values) for y in recipe.blocks] for x in recipe.blocks]
    if np.any(contained):
        full = [block._replace(full=frozenset(block.variables)) for block in recipe.blocks]
        estimable = own @ _coefficients(matrices, full, treated)
    found = {}
    for index, block in enumerate(recipe.blocks):
        mine, above = owners[kept] == index, np.array(contained[index])[owners[kept]]
        rows = own[mine]
        if mine.any() and above.any():
            shares = np.linalg.lstsq(estimable[above].T, estimable[mine].T)[0]
            rows = rows - shares.T @ own[above]
        if block.product:
            found[label(block.product)] = rows
    return found


def marginal_means(recipe: Recipe, columns: Sequence[str]) -> tuple[list[tuple], np.ndarray, float]:
    """Each combination of these factors' levels, its mean's row of the design, and the offset.

    Every other factor's levels have equal weight, and numeric columns are at their means. The
    rows have the aliased columns too.
    """
    factors = {name: x for name, x in recipe.typical.items() if isinstance(x, tuple)}
    for name in columns:
        if name not in factors:
            others = f"Name one of {listing(list(factors))}, or write" if factors else "Write"
            raise InputError(
                f"{quote(name)} is not a factor among the fixed effects. {others} a numeric "
                "column as factor(x) in the formula."
            )
    if not columns or len(set(columns)) < len(columns):
        raise InputError(f"Name one or more different factors among {listing(list(factors))}.")
    cells = math.prod(len(factors[name]) for name in columns)

    def average(block: Block) -> np.ndarray:
        used = {x.value for node in block.variables for x in node.walk() if x.kind == "name"}
        varied = [*columns, *(name for name in factors if name in used and name not in columns)]
        if (size := math.prod(len(factors[name]) for name in varied)) > _MOST_CELLS:
            raise InputError(f"The means need over {_MOST_CELLS:,} cells. Name fewer factors.")
        crossed = zip(*itertools.product(*(factors[name] for name in varied)), strict=True)
        grid = dict(zip(varied, crossed, strict=True))
        grid |= {
            name: (recipe.typical[name],) * size
            for name in used & recipe.typical.keys() - grid.keys()
        }
        table = read_table({x: list(y) for x, y in grid.items()}, as_is=True)
        values = recipe.values(table, block.variables)
        return block.matrix(values, size).reshape(cells, size // cells, -1).mean(1)

    offsets = [average(Block((x,), (x,), frozenset())).mean() for x in recipe.formula.offsets]
    labels = list(itertools.product(*(factors[name] for name in columns)))
    return labels, np.hstack(list(map(average, recipe.blocks))), float(sum(offsets))


def _contains(outer: Block, inner: Block, values: Values) -> bool:
    """Whether `outer` is the term `inner` times further factors."""
    extra: set[Node] = set(outer.product) - set(inner.product)
    within = bool(inner.product) and set(inner.product) < set(outer.product)
    return within and all(isinstance(values[node], Categories) for node in extra)


def _coefficients(matrices: Matrices, terms: list[Block], values: Values) -> np.ndarray:
    """These terms' columns, as combinations of the fitted ones."""

    def piece(rows: slice) -> np.ndarray:
        fixed, part = matrices.fixed[rows], {node: x.take(rows) for node, x in values.items()}
        return np.hstack([fixed, *(block.matrix(part, len(fixed)) for block in terms)])

    rows, count = matrices.fixed.shape
    joint = triangle(piece(slice(start, start + PIECE)) for start in range(0, rows, PIECE))
    return np.linalg.solve(joint[:count, :count], joint[:count, count:])
