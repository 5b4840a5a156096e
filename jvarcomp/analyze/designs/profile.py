"""The front end of the profile model."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from jvarcomp.inference import intervals
from jvarcomp.analyze.report import plots
from jvarcomp.analyze.designs.shared import subjects
from jvarcomp.analyze.pipeline.degenerate import require_fit
from jvarcomp.analyze.report.description import (
    Component,
    Derived,
    Description,
    Panel,
    Section,
    fixed_effects,
    labelled,
    share,
)
from jvarcomp.analyze.options import Options, analysis, names
from jvarcomp.analyze.pipeline.fixed_effects import with_limits
from jvarcomp.analyze.report.result import Result
from jvarcomp.analyze.designs.shared.subjects import Layout
from jvarcomp.core.contract import Fit
from jvarcomp.models.profile import Profile, ProfileParams

_MOST_PANELS = 6


@analysis
def profile(
    data: Any,
    response: str | Sequence[str],
    subject: str | None = None,
    occasion: str | None = None,
    group: str | None = None,
    *,
    rank: int | None = None,
    errors: str = "independent",
    form: str | None = None,
    options: Options,
) -> Result:
    """Fit parallel profiles with a random subject effect. Occasions may be missing.

    Args:
        data: a data frame, a file's path or an example's name.
        response: the columns of measurements or, in a wide table, a column for each occasion.
        subject: the column of subjects. A wide table may have none.
        occasion: the column of occasions. Leave it out for a wide table.
        group: the column of groups. Each is shifted from the first, which is the model's last.
        rank: a bound on the rank of the subjects' covariance.
        errors: "independent", or "unstructured" for any covariance of a subject's values.
        form: make every test "constrained" or "relaxed". By default each is exact if it can be.
    """
    subjects.check_form(form)
    layout = subjects.read(data, names(response), subject, occasion, group, options)
    subjects.require_occasions(layout)
    codes = (layout.groups.codes - 1) % len(layout.groups.levels)
    order = np.argsort(codes, kind="stable")
    values = layout.values[order]
    _, count, size = values.shape
    whole = Profile(tuple(np.bincount(codes)), count, size, rank, errors, options.method)
    model = subjects.observe(layout, whole, values)
    stats = jax.device_get(model.reduce(values))
    fit = jax.device_get(model.fit(stats))
    _require_fit(layout, whole, fit)

    name, labels, params = layout.subjects.name, layout.responses, fit.params
    means = params.mean + np.vstack([np.zeros(whole.responses), params.shifts])[:, None]
    fitted, predicted, variances = means[layout.groups.codes], {}, {}
    if whole.rank_bound:
        effects = np.asarray(model.predict(params, values))[np.argsort(order)]
        fitted = fitted + effects[:, None]
        predicted = {name: labelled(effects, layout.subjects.levels, labels, name)}
        preferred = "F" if whole.responses == 1 else "constrained"
        variances = {f"no effect of {name}": (model.random_effect_test, preferred)}
    tests, conclusion = subjects.tests(layout, model, stats, variances, form, options)
    free = errors == "unstructured"
    components = [Component(name, params.effect_cov, labels)] * bool(whole.rank_bound)
    components.append(Component("residual", params.error_cov, layout.measures if free else labels))
    description = Description(
        name="profile",
        title="Parallel profiles",
        model=model,
        stats=stats,
        fit=fit,
        design=layout.design()
        | {"errors": errors}
        | ({} if rank is None else {"rank bound": rank}),
        observations=layout.observations,
        components=components,
        intervals=_intervals(layout, whole, model, stats, fit, options),
        derived=_reliabilities(whole, labels),
        fixed=_fixed(layout, whole, model, params, options),
        predicted=predicted,
        tests=tests,
        conclusion=conclusion,
        sections=_both_shifts(layout, whole, stats),
        boundary=_boundary(name, int(fit.rank), whole.responses),
        notes=layout.notes(),
        panels=[*_profiles(layout, means), *subjects.residual_panels(layout, fitted, free)],
        extras={"rank": int(fit.rank)},
    )
    return Result(description, options)


def _require_fit(layout: Layout, whole: Profile, fit: Fit) -> None:
    if whole.errors == "unstructured":
        require_fit(fit, subjects.within_groups(layout), layout.measures, "within groups")
    changes = np.diff(layout.values, axis=1)
    changes -= np.fmax.reduce(changes)
    changes[abs(changes) < 1e-14 * np.nanmax(abs(layout.values), axis=(0, 1))] = 0
    require_fit(fit, changes, layout.responses, "within subjects, apart from the occasions' means")


def _intervals(
    layout: Layout, whole: Profile, model: Any, stats: Any, fit: Fit, options: Options
) -> intervals.Intervals | None:
    if not layout.complete:
        from jvarcomp.analyze.pipeline import missing

        start = 2 if whole.rank_bound else 3
        return missing.intervals(model, stats, fit, lambda x: list(x[start:]), options)
    if whole.errors == "unstructured":
        rows = subjects.within_groups(layout)
        return intervals.from_strata([(rows.T @ rows, whole.subject_df)], lambda x: [x], options)
    levels, errors = jax.device_get(whole.strata(stats))
    if not whole.rank_bound:
        pooled = levels + errors, whole.subject_df + whole.error_df
        return intervals.from_strata([pooled], lambda x: [x], options)
    return intervals.from_strata(
        [(levels, whole.subject_df), (errors, whole.error_df)],
        lambda outer, inner: [(outer - inner) / whole.occasions, inner],
        options,
    )


def _reliabilities(whole: Profile, labels: list[str]) -> list[Derived]:
    def reliability(count: int, effect: np.ndarray, error: np.ndarray) -> np.ndarray:
        return share(effect, effect, error / count)

    counts = {"intraclass correlation": 1}
    counts[f"reliability of a mean of {whole.occasions}"] = whole.occasions
    return [
        Derived(name, functools.partial(reliability, count), labels)
        for name, count in counts.items()
        if whole.rank_bound
    ]


def _shift_names(layout: Layout) -> list[str]:
    name, _, (first, *others) = layout.groups
    return [f"{name}: {level} - {first}" for level in others]


def _fixed(
    layout: Layout, whole: Profile, model: Any, params: ProfileParams, options: Options
) -> pd.DataFrame:
    """The first group's profile, and each other's shift from it."""
    if layout.complete:
        # The profile is the grand mean less the average shift, and the two are independent.
        cov = np.asarray(whole.shift_covariance(params))
        shares = np.array(whole.group_sizes[:-1]) / whole.subjects
        own = (
            params.error_cov.diagonal().reshape(-1, whole.responses) + params.effect_cov.diagonal()
        )
        mean = own / whole.subjects + np.einsum("g,gaha,h->a", shares, cov, shares)
        mean = np.broadcast_to(mean, params.mean.shape)
        variance = np.append(mean, np.einsum("gaga->ga", cov))
    else:
        variance = np.asarray(model.mean_covariance(params)).diagonal()
    prefix = f"{layout.groups.levels[0]} at " * (whole.groups > 1)
    terms = [prefix + moment for moment in layout.moments] + _shift_names(layout)
    fixed = fixed_effects(terms, layout.responses, np.append(*params[:2]), np.sqrt(variance))
    df = whole.subject_df
    if whole.errors == "unstructured" and whole.groups > 1:
        df -= (whole.occasions - 1) * whole.responses
    return with_limits(fixed, fixed.error * np.sqrt(whole.weights[0] / df), df, options)


def _both_shifts(layout: Layout, whole: Profile, stats: Any) -> list[Section]:
    """The shifts under the other covariance, where there are subjects enough for both."""
    few = whole.subject_df < len(layout.measures)
    if whole.groups == 1 or whole.errors == "unstructured" or few or not layout.complete:
        return []
    free = whole.replace(rank=None, errors="unstructured")
    params = jax.device_get(free.fit(stats).params)
    if np.isnan(params.shifts).any():
        return []
    errors = np.sqrt(np.einsum("gaga->ga", np.asarray(free.shift_covariance(params))))
    frame = fixed_effects(_shift_names(layout), layout.responses, params.shifts, errors)
    note = "These do not rely on the covariance structure. Where it holds, their variance is "
    ratio = whole.efficiency_ratio
    note += f"{ratio:.3f} times that of those above." if ratio < np.inf else "infinite."
    return [Section("unstructured_shifts", "Shifts under an unstructured covariance", frame, note)]


def _boundary(name: str, rank: int, responses: int) -> str:
    if rank == 0:
        return (
            f"The estimate is on the boundary: the levels of {name} differ no more than the "
            "errors alone explain, so their variance is zero."
        )
    return (
        f"The estimate is on the boundary: the effects of {name} vary in only {rank} of "
        f"{responses} directions, and in the others the errors explain all the variation."
    )


def _profiles(layout: Layout, means: np.ndarray) -> list[Panel]:
    return [
        functools.partial(
            plots.curves,
            layout.occasions.levels,
            layout.values[..., index],
            layout.groups.codes,
            dict(zip(layout.groups.levels, means[..., index], strict=True)),
            xlabel=layout.occasions.name,
            ylabel=response,
        )
        for index, response in enumerate(layout.responses[:_MOST_PANELS])
    ]
