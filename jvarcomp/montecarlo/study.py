"""Bias, error, coverage and rejection rates over a grid of designs and parameters."""

import collections
import contextlib
import itertools
import os
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jvarcomp.core.checks import Refusal, require_function
from jvarcomp.montecarlo import rates
from jvarcomp.montecarlo.cells import Cell, Plan, batch_sums, make_cell
from jvarcomp.montecarlo.checkpoint import Checkpoint
from jvarcomp.montecarlo.progress import progress
from jvarcomp.montecarlo.routes import Work, kind_of, preferring_numpy
from jvarcomp.montecarlo.runner import positive
from jvarcomp.montecarlo.sources import Generator
from jvarcomp.sampling import keys

COLUMNS = ("quantity", "measure", "value", "error", "draws", "left_out")
SAVE_SECONDS = 1.0

# In a checkpoint, the mark of a point whose coverage counts the boundary fits of a mean.
_RULE = "counts_boundary"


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
    cells = [
        make_cell(design(**point), function, level, laws, coverage, sample) for point in points
    ]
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


def _run(
    key: Array, cells: list[Cell], draws: int, batch_size: int | None, saved: Checkpoint | None
) -> list[dict[str, Any]]:
    """Each cell's sums, taken up from where the checkpoint left them."""
    states = {} if saved is None else saved.cells
    # A study that was begun with boundary fits left out of every coverage ends in the same way.
    plan = Plan(draws, batch_size, all(_RULE in state for state in states.values()))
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


def _works(cells: list[Cell]) -> list[Work]:
    """Each cell's work, which is one object for all that would share their compiled code."""
    kinds = []
    for cell in cells:
        subject = cell.test or cell.model
        with preferring_numpy(None, subject, cell.sample):
            kinds.append(kind_of(subject, cell.sample))
    works = {kind: Work(sets) for kind, sets in collections.Counter(kinds).items()}
    return [works[kind] for kind in kinds]


def _chunks(
    key: Array, cell: Cell, plan: Plan, work: Work, known: dict[Any, Any], start: int
) -> collections.abc.Generator[tuple[int, Any], None, None]:
    """The draws done and the sums of each chunk. `known` keeps each test's critical values."""
    test: Any = cell.test
    with preferring_numpy(key, test or cell.model, cell.sample):
        laws = {} if test is None else rates.find_laws(test, cell.laws)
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
        yield from replicates.chunks(Partial(batch_sums, jax.device_get(critical)), start)
