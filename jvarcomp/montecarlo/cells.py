"""One point of a study's grid: its replicates, their sums, and its rows of the table."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator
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
from jvarcomp.core.checks import Refusal
from jvarcomp.core.compilation import as_arrays, compiled
from jvarcomp.core.contract import Estimated, HypothesisTest, Model, Status
from jvarcomp.inference import coordinates
from jvarcomp.inference.information import information
from jvarcomp.montecarlo import rates
from jvarcomp.montecarlo.coverage import for_all_sizes, needs_autodiff, wald_errors
from jvarcomp.montecarlo.routes import Work, preferring_numpy, require_threads
from jvarcomp.montecarlo.runner import Replicates
from jvarcomp.montecarlo.sources import Generator, as_operands, own_generator, source
from jvarcomp.montecarlo.summaries import event_sums, mean_and_error, power_sums

_PROBES = 1024
_ENDINGS = (Status.BOUNDARY, Status.DEGENERATE, Status.NOT_CONVERGED)
_free = for_all_sizes(coordinates.of_floats)


class Plan(NamedTuple):
    """What all the points share. `counts_boundary` keeps boundary fits in a mean's coverage."""

    draws: int
    batch_size: int | None
    counts_boundary: bool


@dataclasses.dataclass
class Cell:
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
        self, key: Array, plan: Plan, laws: list[Any], evidence: list[Partial], work: Work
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


def batch_sums(critical: list[list[Any]], on: Any, replicates: Any) -> Any:
    """For each batch, the sums that a checkpoint holds: of errors, rejections and endings."""
    errors, evidence, status = replicates
    sums = [power_sums(on, errors)]
    for values, three in zip(evidence, critical, strict=True):
        sums.append(event_sums(on, values, [values > x for x in three]))
    return on.concatenate([*sums, event_sums(on, status, [status == x for x in _ENDINGS])], -1)


def make_cell(
    built: Any, function: Any, level: float, laws: Any, coverage: bool, sample: Generator | None
) -> Cell:
    """The cell of what a study's `design` has `built`."""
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
    return Cell(model, test, params, sample or own_generator(model), function, *settings)


def _names(shapes: Any) -> tuple[str, ...]:
    return tuple(
        (jax.tree_util.keystr(path, simple=True, separator=".") or "value")
        + (str(list(index)).replace(" ", "") if index else "")
        for path, shape in jax.tree.leaves_with_path(shapes)
        for index in np.ndindex(shape.shape)
    )
