"""The tests of subjects in groups: of their variances, the groups and the covariance structure."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

from jvarcomp.analyze.designs.shared.subjects import Visits
from jvarcomp.analyze.options import Options
from jvarcomp.analyze.pipeline.hypotheses import (
    run_tests,
)
from jvarcomp.analyze.report.description import (
    Fitted,
    Inference,
    Outcome,
)
from jvarcomp.core import checks
from jvarcomp.core.checks import Refusal

MOST_UNSTRUCTURED = 12
"""With values missing, the largest unstructured covariance that a default report fits."""


def check_form(form: str | None) -> None:
    if form is not None:
        checks.choice("form", form, ("constrained", "relaxed"))


def tests(
    visits: Visits,
    fitted: Fitted,
    variances: Mapping[str, tuple[Callable[..., Any], str]],
    form: str | None,
    options: Options,
) -> Inference:
    """The tests of `variances`, of the groups and of the structure, and a sentence on their forms.

    Each variance has a builder and its preferred form. The other two are relaxed where they can
    be, so that their p-values are exact.
    """
    model, stats, _ = fitted
    whole, planned = model if visits.complete else model.model, dict(variances)
    relaxes = whole.errors == "independent" and getattr(whole, "rank", None) is None
    enough = whole.subject_df >= getattr(whole, "random_terms", len(visits.responses))
    usual = "relaxed" if relaxes and enough else "constrained"
    if len(visits.groups.levels) > 1:
        planned[f"no effect of {visits.groups.name}"] = model.group_test, usual
    if whole.errors == "independent":
        large = len(visits.measures) > MOST_UNSTRUCTURED and form is None and not visits.complete
        planned["covariance structure"] = _too_large if large else model.structure_test, usual
    builders = {}
    for name, (build, preferred) in planned.items():
        chosen = form or (preferred if visits.complete else "constrained")
        label = name if chosen == "constrained" else f"{name} ({chosen})"
        builders[label] = functools.partial(build, form=chosen)
    outcomes = run_tests(builders, stats, options, [] if visits.complete else ["chi-square"])
    done = [x.name for x in outcomes if isinstance(x, Outcome)]
    said = {
        "(F)": "An F test is one-sided.",
        "(relaxed)": "A relaxed test lets the subjects' variance be negative, which makes its law "
        "exact.",
        "structure": "The structure is tested against an unstructured covariance.",
    }
    conclusion = " ".join(text for word, text in said.items() if word in " ".join(done))
    return Inference(tests=outcomes, conclusion=conclusion)


def _too_large(form: str) -> None:
    raise Refusal(
        f"with values missing, an unstructured covariance of over {MOST_UNSTRUCTURED} measures is "
        "slow to fit: ask for it with --form constrained"
    )
