"""Bias, error, coverage and rejection rates over a grid of designs and parameters."""

import contextlib
import itertools
import os
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from statistics import NormalDist
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial

from jvarcomp.core.compilation import as_arrays
from jvarcomp.core.contract import Bootstrap, HypothesisTest, Model, Status
from jvarcomp.core.pytree import Pytree, as_pytree, leaf
from jvarcomp.inference import coordinates
from jvarcomp.inference.information import standard_errors
from jvarcomp.montecarlo import rates
from jvarcomp.montecarlo.checkpoint import Checkpoint
from jvarcomp.montecarlo.progress import progress
from jvarcomp.montecarlo.runner import Replicates, positive
from jvarcomp.montecarlo.summaries import mean_and_error, power_sums
from jvarcomp.sampling import keys

COLUMNS = ("quantity", "measure", "value", "error", "draws", "left_out")
SAVE_SECONDS = 1.0

_ENDINGS = (Status.BOUNDARY, Status.DEGENERATE, Status.NOT_CONVERGED)


def study(
    key: Array,
    design: Callable[..., tuple[Model | HypothesisTest, Any]],
    grid: Mapping[str, Iterable[Any]],
    function: Callable[[Any], Any] | None = None,
    draws: int = 10_000,
    *,
    level: float = 0.05,
    laws: tuple[str, ...] | None = None,
    coverage: bool = True,
    batch_size: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> dict[str, list[Any]]:
    """Simulate and fit at every combination of the values in `grid`, on the same random numbers.

    Args:
        design: takes the grid's names as keywords, and returns a model or a test, and the true
            parameters. Cells with equal models share a compilation.
        function: the quantities to estimate, as any pytree computed from the parameters. By
            default they are the free parameters.
        level: of the test, and one minus the confidence of the Wald intervals.
        laws: the laws by which the test rejects. By default, its best.
        coverage: false leaves out the intervals, which cost much more than the fits.
        checkpoint: a folder in which to save progress, and from which to resume.

    Returns:
        Columns for `pandas.DataFrame`: the grid's, then each `quantity` and `measure`, its
        `value` and Monte Carlo `error`, the `draws` that it rests on, and those `left_out`.
    """
    rates.check_level(level)
    draws, points = positive("draws", draws), _points(grid)
    cells = [_cell(design(**point), function, level, laws, coverage) for point in points]
    saved = None
    if checkpoint is not None:
        identity = {
            "key": keys.key_words(key),
            "draws": draws,
            "level": level,
            "precision": [jnp.result_type(float, *jax.tree.leaves(x.params)).name for x in cells],
            "grid": points,
            "designs": [(cell.model, cell.test) for cell in cells],
            "params": [cell.params for cell in cells],
            "measures": [(cell.names, cell.laws, cell.coverage) for cell in cells],
            "function": function and [cell.signature() for cell in cells],
        }
        saved = Checkpoint(checkpoint, identity)
    states = _run(key, cells, draws, batch_size, saved)
    rows = [
        (*point.values(), *row)
        for point, cell, state in zip(points, cells, states, strict=True)
        for row in cell.rows(np.array(state["sums"]), draws)
    ]
    return dict(zip((*grid, *COLUMNS), map(list, zip(*rows, strict=True)), strict=True))


class _Cell(Pytree):
    """One point of the grid. A replicate is a row of numbers, of which only sums are kept."""

    model: Model = leaf()
    test: HypothesisTest | None = leaf()
    params: Any = leaf()
    function: Callable[[Any], Any] = leaf()
    names: tuple[str, ...]
    laws: tuple[str, ...]
    bootstraps: tuple[bool, ...]
    level: float
    coverage: bool

    def estimands(self, params: Any) -> Array:
        values = ravel_pytree(self.function(params))[0]
        return values.astype(jnp.result_type(float, values))

    def signature(self) -> list[str]:
        """Code has no lasting identity, so `function` is known by its values at two points."""
        leaves, tree = jax.tree.flatten(self.params)
        moved = jax.tree.unflatten(tree, [x * (1.3 + i / 7) + 0.1 for i, x in enumerate(leaves)])
        values = [np.asarray(_estimands(self, params)) for params in (self.params, moved)]
        return [f"{x:.5g}" for x in np.concatenate(values)]

    def replicate(self, critical: list[list[Array]], key: Array) -> Array:
        """Errors, whether each interval covers, rejections by law, and how the fit ended."""
        stats = self.model.sample_stats(key, self.params)
        fit = self.model.fit(stats)
        errors = self.estimands(fit.params) - self.estimands(self.params)
        columns = [jnp.where(fit.status == Status.DEGENERATE, jnp.nan, errors)]
        if self.coverage:
            spread = standard_errors(self.model, fit.params, self.estimands).error
            reach = NormalDist().inv_cdf(1 - self.level / 2) * spread
            columns.append(jnp.where(jnp.isnan(reach + columns[0]), jnp.nan, abs(errors) <= reach))
        for refits, three in zip(self.bootstraps, critical, strict=True):
            assert self.test is not None
            if refits:
                evidence = rates.bootstrap_evidence(self.test, stats, key, self.level)
            else:
                evidence = self.test.statistic(stats)
            columns.append(jnp.where(jnp.isnan(evidence), jnp.nan, evidence > jnp.array(three)))
        return jnp.concatenate([*columns, fit.status == np.array(_ENDINGS)], dtype=errors.dtype)

    def rows(self, sums: np.ndarray, draws: int) -> Iterator[tuple[Any, ...]]:
        """The table's rows, from the `power_sums` of the replicates."""

        def row(quantity: str, measure: str, count: float, value: float, error: float) -> tuple:
            return quantity, measure, float(value), float(error), int(count), draws - int(count)

        def share(quantity: str, measure: str, *three: np.ndarray) -> tuple:
            count, events = three[0][0], [x[1] for x in three] * (3 // len(three))
            return row(quantity, measure, count, *rates.rejection_rate(events, count))

        columns = iter(sums.T)
        errors = list(itertools.islice(columns, len(self.names)))
        for name, (count, total, squares, fourths) in zip(self.names, errors, strict=True):
            yield row(name, "bias", count, *mean_and_error(count, total, squares))
            mse, error = mean_and_error(count, squares, fourths)
            yield row(name, "rmse", count, mse**0.5, error / (2 * mse**0.5) if mse else 0)
            if self.coverage:
                yield share(name, "coverage", next(columns))
        for name in self.laws:
            yield share(name, "rejection", *itertools.islice(columns, 3))
        for ending in _ENDINGS:
            yield share("fit", ending.name.lower(), next(columns))


_estimands = jax.jit(_Cell.estimands)


def _points(grid: Mapping[str, Iterable[Any]]) -> list[dict[str, Any]]:
    if not isinstance(grid, Mapping):
        raise ValueError('grid must map names to values, such as {"groups": [10, 20]}')
    axes = []
    for name, values in grid.items():
        if name in COLUMNS:
            raise ValueError(f"the table has its own column {name!r}: rename that axis of the grid")
        axes.append(list(values) if np.iterable(values) and not isinstance(values, str) else [])
        if not axes[-1]:
            raise ValueError(f"grid[{name!r}] must be a list of one or more values, not {values!r}")
    return [dict(zip(grid, values, strict=True)) for values in itertools.product(*axes)]


def _cell(built: Any, function: Any, level: float, laws: Any, coverage: bool) -> _Cell:
    if not (isinstance(built, tuple) and len(built) == 2) or not isinstance(
        built[0], Model | HypothesisTest
    ):
        raise ValueError("design must return a model or a test, and the true parameters")
    test = built[0] if isinstance(built[0], HypothesisTest) else None
    if test is None and laws:
        raise ValueError("only a test has laws: have design return a test in place of the model")
    model: Any = built[0] if test is None else test.model
    params = as_arrays(built[1])
    # Whole numbers and floats would otherwise each have their own compilation.
    dtype = jnp.result_type(float, *jax.tree.leaves(params))
    params = jax.tree.map(lambda x: np.asarray(x, dtype), params)
    if function is None:
        function, names = Partial(coordinates.free, model), coordinates.names(model)
    else:
        names = _names(jax.eval_shape(function, params))
    chosen = {} if test is None else rates.find_laws(test, laws or [None])
    bootstraps = tuple(isinstance(law, Bootstrap) for law in chosen.values())
    settings = names, tuple(chosen), bootstraps, float(level), bool(coverage)
    return _Cell(model, test, params, as_pytree(function), *settings)


def _names(shapes: Any) -> tuple[str, ...]:
    return tuple(
        (jax.tree_util.keystr(path, simple=True, separator=".") or "value")
        + (str(list(index)).replace(" ", "") if index else "")
        for path, shape in jax.tree.leaves_with_path(shapes)
        for index in np.ndindex(shape.shape)
    )


def _run(
    key: Array, cells: list[_Cell], draws: int, batch_size: int | None, saved: Checkpoint | None
) -> list[dict[str, Any]]:
    """Each cell's sums, taken up from where the checkpoint left them."""
    data_key, law_key = jax.random.split(key)
    states = {} if saved is None else saved.cells
    critical: dict[Any, list[list[Any]]] = {None: []}
    due = time.monotonic()
    with progress(draws * len(cells), sum(x["done"] for x in states.values())) as advance:
        for index, cell in enumerate(cells):
            state = states.get(str(index), {"done": 0, "sums": 0.0})
            if state["done"] == draws:
                continue
            if cell.test is not None and cell.test not in critical:
                critical[cell.test] = [
                    rates.critical_values(law_key, cell.test, name, law, draws, cell.level)
                    for name, law in rates.find_laws(cell.test, cell.laws).items()
                ]
            task = Partial(_Cell.replicate, cell, critical[cell.test])
            replicates = Replicates(data_key, task, draws, batch_size)
            summarise = Partial(power_sums, width=replicates.width)
            with contextlib.closing(replicates.chunks(summarise, state["done"])) as chunks:
                for done, rows in chunks:
                    advance(done - state["done"])
                    sums = sum(rows, np.array(state["sums"]))
                    states[str(index)] = state = {"done": done, "sums": sums.tolist()}
                    if saved is not None and (done == draws or time.monotonic() >= due):
                        saved.save()
                        due = time.monotonic() + SAVE_SECONDS
    return [states[str(index)] for index in range(len(cells))]
