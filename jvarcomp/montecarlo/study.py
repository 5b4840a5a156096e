"""Bias, error, coverage and rejection rates over a grid of designs and parameters."""

import collections
import contextlib
import dataclasses
import itertools
import os
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial

from jvarcomp.backend import programs
from jvarcomp.backend.arrays import xp
from jvarcomp.core.checks import Refusal, require_function
from jvarcomp.core.compilation import as_arrays, compiled
from jvarcomp.core.contract import Estimated, HypothesisTest, Model, Status
from jvarcomp.inference import coordinates
from jvarcomp.inference.information import information
from jvarcomp.montecarlo import rates
from jvarcomp.montecarlo.checkpoint import Checkpoint
from jvarcomp.montecarlo.coverage import for_all_sizes, needs_autodiff, wald_errors
from jvarcomp.montecarlo.progress import progress
from jvarcomp.montecarlo.routes import Work, kind_of, preferring_numpy, require_threads
from jvarcomp.montecarlo.runner import Replicates, positive
from jvarcomp.montecarlo.sources import Generator, as_operands, own_generator, source
from jvarcomp.montecarlo.summaries import event_sums, mean_and_error, power_sums
from jvarcomp.sampling import keys

COLUMNS = ("quantity", "measure", "value", "error", "draws", "left_out")
SAVE_SECONDS = 1.0

_PROBES = 1024
_ENDINGS = (Status.BOUNDARY, Status.DEGENERATE, Status.NOT_CONVERGED)
# In a checkpoint, the mark of a point whose coverage counts the boundary fits of a mean.
_RULE = "counts_boundary"
_free = for_all_sizes(coordinates.of_floats)


def study(
    key: Array,
    design: Callable[..., tuple[Any, ...]],
    grid: Mapping[str, Iterable[Any]],
    function: Callable[[Any], Any] | None = None,
    draws: int = 10_000,
    *,
    level: float = 0.05,
    laws: tuple[str, ...] | None = None,
    coverage: bool = True,
    batch_size: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    sample: Generator | None = None,
) -> dict[str, list[Any]]:
    """Simulate and fit at every combination of the values in `grid`, on the same random numbers.

    Args:
        key: a JAX random key.
        design: takes the grid's names as keywords, and returns a model or a test, and the true
            parameters. It may return a third item, that point's own `sample`.
        grid: for each name, the list of its values.
        function: the quantities to estimate, as any pytree computed from the parameters. By
            default they are the free parameters.
        draws: how many data sets to draw at each point.
        level: of the test, and one minus the confidence of the Wald intervals.
        laws: the laws by which the test rejects. By default, its best.
        coverage: false leaves out the intervals, which cost much more than the fits.
        batch_size: how many replicates are computed at once. It changes no result.
        checkpoint: a folder in which to save progress, and from which to resume.
        sample: a JAX function `sample(key, params)` that draws raw data in the model's place.

    Returns:
        Columns for `pandas.DataFrame`: the grid's, then each `quantity` and `measure`, its
        `value` and Monte Carlo `error`, the `draws` that it rests on, and those `left_out`.

    >>> import jax, jvarcomp as jv
    >>> def design(groups):
    ...     return jv.OneWay(groups, 3).rank_test(), jv.OneWayParams([0.0], [[0.7]], [[1.0]])
    >>> table = jv.study(jax.random.key(0), design, {"groups": [8, 16]}, coverage=False)
    >>> [round(x, 1) for x, what in zip(table["value"], table["measure"]) if what == "rejection"]
    [0.6, 0.8]
    """
    rates.check_level(level)
    keys.require_key(key)
    draws, points = positive("draws", draws), _points(grid)
    require_function("design", design, "the grid's names")
    if function is not None:
        require_function("function", function, "the parameters")
    cells = [_cell(design(**point), function, level, laws, coverage, sample) for point in points]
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
        if any(cell.sample for cell in cells):
            identity["sample"] = [cell.sample and cell.probe(key) for cell in cells]
        saved = Checkpoint(checkpoint, identity)
    states = _run(key, cells, draws, batch_size, saved)
    rows = [
        (*point.values(), *row)
        for point, cell, state in zip(points, cells, states, strict=True)
        for row in cell.rows(np.array(state["sums"]), draws)
    ]
    return dict(zip((*grid, *COLUMNS), map(list, zip(*rows, strict=True)), strict=True))


class _Plan(NamedTuple):
    """What all the points share. `counts_boundary` keeps boundary fits in a mean's coverage."""

    draws: int
    batch_size: int | None
    counts_boundary: bool


@dataclasses.dataclass
class _Cell:
    """One point of the grid. A replicate is a row of numbers, of which only sums are kept."""

    model: Model
    test: HypothesisTest | None
    params: Any
    sample: Generator | None
    function: Callable[[Any], Any] | None
    names: tuple[str, ...]
    laws: tuple[str, ...]
    level: float
    coverage: bool

    def estimands(self, params: Any) -> Array:
        if self.function is None:
            return _free(self.model, params)
        return _flatten(as_operands(self.function)(as_operands(params)))

    def signature(self) -> list[str]:
        """Code has no lasting identity, so `function` is known by its values at two points."""
        leaves, tree = jax.tree.flatten(self.params)
        moved = jax.tree.unflatten(tree, [x * (1.3 + i / 7) + 0.1 for i, x in enumerate(leaves)])
        require_threads()
        values = programs.run(lambda: [self.estimands(x) for x in (self.params, moved)])
        return [f"{x:.5g}" for x in np.concatenate(values)]

    def probe(self, key: Array) -> list[str]:
        """In the same way, `sample` is known by some averages over its first data sets."""

        def averages(key: Array) -> Array:
            assert self.sample is not None
            data = ravel_pytree(self.sample(key, as_operands(self.params)))[0].astype(float)
            seen, place = jnp.isfinite(data), jnp.linspace(1, 2, len(data))
            data = jnp.where(seen, data, 0)
            # Roots keep a heavy tail from hiding the rest, and steps show through an offset.
            features = seen, data > 0, abs(data) ** 0.5, abs(data - jnp.roll(data, 1)) ** 0.5
            return jnp.stack([(place * x).mean() for x in features])

        values = np.asarray(Replicates(jax.random.split(key)[0], averages, _PROBES).stack())
        digits = 4 if values.dtype == np.float32 else 9
        return [f"{x:.{digits}g}" for x in values.mean(0, float)]

    def replicates(
        self, key: Array, plan: _Plan, laws: list[Any], evidence: list[Partial], work: Work
    ) -> Replicates:
        """Each has the errors and whether each interval covers; each law's evidence; its status."""

        def analyse(key: Array) -> tuple[Any, list[Array], Array]:
            stats = source(self.test or self.model, self.params, self.sample)(key)
            fit, weights = None, []
            for law, weigh in zip(laws, evidence, strict=True):
                if isinstance(law, Estimated):  # Its p-value comes with the fit.
                    _, pvalue, fit = law.assess(stats)
                    weights.append(-pvalue)
                else:
                    weights.append(weigh(stats, key))
            if fit is None:
                fit = self.test.fit_alternative(stats) if self.test else self.model.fit(stats)
            return fit.params, weights, fit.status

        def score(analysed: tuple[Any, list[Array], Array]) -> tuple[Array, list[Array], Array]:
            params, weights, status = analysed
            reach = None
            if self.coverage:
                estimands = self.function and self.estimands
                reach = wald_errors(self.model, params, estimands, plan.counts_boundary)
                reach = reach * NormalDist().inv_cdf(1 - self.level / 2)
            errors = _errors(self.estimands(params), self.estimands(self.params), reach, status)
            return errors, weights, status

        needs_jax = self.function is not None or (self.coverage and needs_autodiff(self.model))
        function = analyse if needs_jax else lambda key: score(analyse(key))
        then = score if needs_jax else None
        return Replicates(
            key, function, plan.draws, plan.batch_size, then=then, work=work, heavy=True
        )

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


@jax.jit
def _flatten(quantities: Any) -> Array:
    values = ravel_pytree(quantities)[0]
    return values.astype(jnp.result_type(float, values))


@compiled
def _errors(estimate: Array, truth: Array, reach: Array | None, status: Array) -> Array:
    errors = xp.where(status == Status.DEGENERATE.value, np.nan, estimate - truth)
    if reach is None:
        return errors
    covers = xp.where(xp.isnan(reach + errors), np.nan, abs(errors) <= reach)
    return xp.concatenate([errors, covers.astype(errors.dtype)])


def _sums(critical: list[list[Any]], on: Any, replicates: Any) -> Any:
    """For each batch, the sums that a checkpoint holds: of errors, rejections and endings."""
    errors, evidence, status = replicates
    sums = [power_sums(on, errors)]
    for values, three in zip(evidence, critical, strict=True):
        sums.append(event_sums(on, values, [values > x for x in three]))
    return on.concatenate([*sums, event_sums(on, status, [status == x for x in _ENDINGS])], -1)


def _points(grid: Mapping[str, Iterable[Any]]) -> list[dict[str, Any]]:
    if not isinstance(grid, Mapping):
        raise Refusal('grid must map names to values, such as {"groups": [10, 20]}')
    axes = []
    for name, values in grid.items():
        if name in COLUMNS:
            raise Refusal(f"the table has its own column {name!r}: rename that axis of the grid")
        axes.append(list(values) if np.iterable(values) and not isinstance(values, str) else [])
        if not axes[-1]:
            raise Refusal(f"grid[{name!r}] must be a list of one or more values, not {values!r}")
    return [dict(zip(grid, values, strict=True)) for values in itertools.product(*axes)]


def _cell(
    built: Any, function: Any, level: float, laws: Any, coverage: bool, sample: Generator | None
) -> _Cell:
    if not (isinstance(built, tuple) and len(built) in (2, 3)) or not isinstance(
        built[0], Model | HypothesisTest
    ):
        raise Refusal("design must return a model or a test, and the true parameters")
    if len(built) == 3 and sample is not None:
        raise Refusal("design returns a generator of its own: leave out sample")
    test = built[0] if isinstance(built[0], HypothesisTest) else None
    if test is None and laws:
        raise Refusal("only a test has laws: have design return a test in place of the model")
    model: Any = built[0] if test is None else test.model
    params, sample = as_arrays(built[1]), built[2] if len(built) == 3 else sample
    # Whole numbers and floats would otherwise each have their own compilation.
    dtype = jnp.result_type(float, *jax.tree.leaves(params))
    params = jax.tree.map(lambda x: np.asarray(x, dtype), params)
    if not coordinates.is_linear(model):
        require_threads()
        coordinates.as_floats(model, params)  # Our own models check their shapes as they draw.
        if coverage:
            information(model, params)  # What it refuses here would be NaN in the replicates.
    names = None if function is None else _names(programs.record(function, params)[1])
    with preferring_numpy(None, built[0]):
        names = coordinates.names(model) if names is None else names
        chosen = {} if test is None else rates.find_laws(test, laws or [None])
    settings = names, tuple(chosen), float(level), bool(coverage)
    return _Cell(model, test, params, sample or own_generator(model), function, *settings)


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
    states = {} if saved is None else saved.cells
    # A study that was begun with boundary fits left out of every coverage ends in the same way.
    plan = _Plan(draws, batch_size, all(_RULE in state for state in states.values()))
    blank = {"done": 0, "sums": 0.0} | ({_RULE: True} if plan.counts_boundary else {})
    known: dict[Any, tuple[list[Partial], list[list[Any]]]] = {}
    due = time.monotonic()
    with contextlib.ExitStack() as stack:
        begun = sum(x["done"] for x in states.values())
        advance = stack.enter_context(progress(draws * len(cells), begun))
        if saved is not None and begun < draws * len(cells):
            stack.callback(saved.save)
        for index, (cell, work) in enumerate(zip(cells, _works(cells), strict=True)):
            state = states.get(str(index), blank)
            if state["done"] == draws:
                continue
            with contextlib.closing(_chunks(key, cell, plan, work, known, state["done"])) as chunks:
                for done, rows in chunks:
                    advance(done - state["done"])
                    sums = sum(rows, np.array(state["sums"]))
                    states[str(index)] = state = blank | {"done": done, "sums": sums.tolist()}
                    if saved is not None and time.monotonic() >= due:
                        saved.save()
                        due = time.monotonic() + SAVE_SECONDS
    return [states[str(index)] for index in range(len(cells))]


def _works(cells: list[_Cell]) -> list[Work]:
    """Each cell's work, which is one object for all that would share their compiled code."""
    kinds = []
    for cell in cells:
        subject = cell.test or cell.model
        with preferring_numpy(None, subject, cell.sample):
            kinds.append(kind_of(subject, cell.sample))
    works = {kind: Work(sets) for kind, sets in collections.Counter(kinds).items()}
    return [works[kind] for kind in kinds]


def _chunks(
    key: Array, cell: _Cell, plan: _Plan, work: Work, known: dict[Any, Any], start: int
) -> collections.abc.Generator[tuple[int, Any], None, None]:
    """The draws done and the sums of each chunk. `known` keeps each test's critical values."""
    test: Any = cell.test
    with preferring_numpy(key, test):
        laws = {} if test is None else rates.find_laws(test, cell.laws)
    with rates.suiting_laws(laws.values(), key, test or cell.model, cell.sample):
        data_key, law_key = keys.split(key)
        evidence, critical = known.setdefault(test, ([], []))
        new = {} if critical else laws
        evidence += [rates.evidence(law_key, test, x, plan.draws, cell.level) for x in new.values()]
        replicates = cell.replicates(data_key, plan, list(laws.values()), evidence, work)
        replicates.prepare()
        critical += [
            rates.critical_values(law_key, test, name, law, plan.draws, cell.level)
            for name, law in new.items()
        ]
        yield from replicates.chunks(Partial(_sums, jax.device_get(critical)), start)
