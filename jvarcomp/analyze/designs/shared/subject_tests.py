"""The tests of subjects in groups: of their variances, the groups and the covariance structure."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import special

from jvarcomp.analyze.designs.shared.subjects import Visits
from jvarcomp.analyze.pipeline.classical import Classical
from jvarcomp.analyze.pipeline.hypotheses import CURE
from jvarcomp.analyze.pipeline.mixed_form import Contrasts
from jvarcomp.analyze.report.description import Inference, Outcome, Skipped
from jvarcomp.core import checks
from jvarcomp.core.contract import Status

MOST_UNSTRUCTURED = 6
"""With values missing, the largest unstructured covariance that a default report fits."""


def check_form(form: str | None) -> None:
    if form is not None:
        checks.choice("form", form, ("constrained", "relaxed"))


def run(
    design: Classical,
    name: str,
    build: Callable[..., Any],
    general: Callable[[str], Outcome | Skipped],
    form: str | None,
    preferred: str,
) -> Outcome | Skipped:
    """`Classical.hypothesis` in the user's `form`, or else the `preferred` one if it applies."""
    form = form or (preferred if design.complete else "constrained")
    name = name if form == "constrained" else f"{name} ({form})"
    if form != "constrained" and not design.complete:
        return Skipped(name, f"The {form} form of this test needs complete data: use the default.")
    return design.hypothesis(name, functools.partial(build, form=form), general)


def of_groups(
    design: Classical, visits: Visits, form: str | None, differences: Contrasts
) -> list[Outcome | Skipped]:
    """The test that the groups' `differences` are zero, if there are groups."""
    if len(visits.groups.levels) == 1:
        return []
    return [
        run(
            design,
            f"no effect of {visits.groups.name}",
            lambda model, form: model.group_test(form=form),
            lambda name: design.general.contrast_test(name, differences),
            form,
            _exact_form(design),
        )
    ]


def of_structure(design: Classical, visits: Visits, form: str | None) -> Outcome | Skipped:
    """The test of the covariance against an unstructured one."""
    name, size = "covariance structure", len(visits.occasions.levels) * len(visits.responses)
    if not (visits.on_grid and (visits.shares_times or form or size <= MOST_UNSTRUCTURED)):
        return Skipped(name, "It needs times that the subjects share, with one reading at each.")
    if size > MOST_UNSTRUCTURED and form is None and not design.complete:
        return Skipped(
            name,
            f"With values missing, an unstructured covariance of over {MOST_UNSTRUCTURED} "
            "measures is slow to fit. Ask for it with --form constrained.",
        )

    def build(model: Any, form: str) -> Any:
        return model.structure_test(form=form)

    general = functools.partial(_corrected_ratio, design, visits)
    return run(design, name, build, general, form, _exact_form(design))


def _corrected_ratio(design: Classical, visits: Visits, name: str) -> Outcome | Skipped:
    """The structure's likelihood ratio, with Bartlett's correction for the complete subjects."""
    (_, stats, fit), test = design.fitted, design.model.structure_test("relaxed")
    law = test.laws()["exact"]
    complete = int(np.isfinite(visits.values).all((1, 2)).sum())
    if complete <= (spent := law.scale - law.bartlett_factor) + visits.values[0].size:
        return Skipped(name, f"Too few subjects are complete for its approximate law. {CURE}")
    free = design.of_cells(test.model.replace(method=design.model.method)).fit(stats)
    if free.status != Status.INTERIOR:
        return Skipped(name, "An unstructured covariance could not be fitted to these cells.")
    statistic = max(2 * float(free.loglik - fit.loglik), 0)
    tail = special.chdtrc(law.df, statistic * (1 - spent / complete))
    return Outcome(name, statistic, float(tail), "bartlett")


def conclude(tests: Sequence[Outcome | Skipped], more: str = "") -> Inference:
    """The tests, with a sentence on each of their forms."""
    done = " ".join(x.name for x in tests if isinstance(x, Outcome))
    said = {
        "(F)": "An F test is one-sided.",
        "(relaxed)": "A relaxed test lets the subjects' variance be negative, which makes its law "
        "exact.",
        "structure": "The structure is tested against an unstructured covariance.",
    }
    forms = " ".join(text for word, text in said.items() if word in done)
    return Inference(tests=tests, conclusion="\n".join(filter(None, [forms, more])))


def _exact_form(design: Classical) -> str:
    """The relaxed form, whose law is exact, if the model has one."""
    if not design.complete:
        return "constrained"
    model = design.model
    relaxes = model.errors == "independent" and getattr(model, "rank", None) is None
    enough = model.subject_df >= getattr(model, "random_terms", len(design.responses))
    return "relaxed" if relaxes and enough else "constrained"
