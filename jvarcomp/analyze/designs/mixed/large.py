"""What a fit by sparse equations shows while it runs, and what it says of its methods."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

from jvarcomp.analyze.reading import Table
from jvarcomp.mixed.solvers.sparse import steps
from jvarcomp.montecarlo.progress import progress


@contextlib.contextmanager
def showing_steps() -> Iterator[None]:
    """A count of the factorisations. It opens at the first, and so hides no other fit's bars."""
    with contextlib.ExitStack() as stack:

        @functools.cache
        def bar() -> Callable[[int], object]:
            return stack.enter_context(progress(0, unit="factorisations"))

        with steps.counted_by(lambda count: bar()(count)):
            yield


def note_methods(model: Any, table: Table) -> None:
    """Note where the next best method stands in for one that is too dear."""
    if model.estimator.solver.is_averaged:
        table.note(
            "At this size the average information stands in for the expected and the observed in "
            "the intervals. The estimates are exact."
        )
