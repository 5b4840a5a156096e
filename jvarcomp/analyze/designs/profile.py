"""The front end of the profile model."""

import functools
from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np

from jvarcomp.analyze.designs.shared import subject_tests, subjects
from jvarcomp.analyze.designs.shared.subjects import Visits
from jvarcomp.analyze.figures.ratings import ratings
from jvarcomp.analyze.options import Common, Options, names
from jvarcomp.analyze.pipeline import analysis, run
from jvarcomp.analyze.pipeline.classical import Classical
from jvarcomp.analyze.pipeline.degenerate import require_fit
from jvarcomp.analyze.pipeline.fixed_effects import Errors
from jvarcomp.analyze.pipeline.hypotheses import can_simulate
from jvarcomp.analyze.report import plots
from jvarcomp.analyze.report.description import (
    Component,
    Description,
    Fitted,
    Inference,
    Panel,
    Section,
    fixed_effects,
    labelled,
    reliabilities,
)
from jvarcomp.analyze.report.result import Result
from jvarcomp.inference.intervals import Strata, independent_strata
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
    **common: Unpack[Common],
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

    Returns:
        A `Result`. Print it for the report.

    Raises:
        InputError: if the table or an option is wrong. The message names the cure.

    Example:
        >>> import jvarcomp as jv
        >>> result = jv.analyze.profile("dental", "distance", "child", "age", group="sex")
        >>> result.fixed.set_index("term").estimate["sex: male - female"].round(3).item()
        2.321
    """
    options = Options(**common)
    subject_tests.check_form(form)
    visits = subjects.read(data, names(response), subject, occasion, group, options)
    subjects.require_occasions(visits)
    return run(ProfileDesign(visits, rank, errors, form, options), options)


class ProfileDesign(Classical):
    """Subjects in groups, each group with a profile. The first group is the model's last."""

    def __init__(
        self, visits: Visits, rank: int | None, errors: str, form: str | None, options: Options
    ) -> None:
        self.visits, self.form, self.options = visits, form, options
        codes = (visits.groups.codes - 1) % len(visits.groups.levels)
        self.order = np.argsort(codes, kind="stable")
        self.data = visits.values[self.order]
        _, count, size = self.data.shape
        self.model = Profile(tuple(np.bincount(codes)), count, size, rank, errors, options.method)
        self.pattern = subjects.pattern(visits, errors, self.data)
        self.unstructured = errors == "unstructured"
        prefix = f"{visits.groups.levels[0]} at " * (self.model.groups > 1)
        self.effects = [prefix + moment for moment in visits.moments] + _shift_names(visits)
        self.responses = visits.responses
        self.rated = self.model.groups == size == self.model.rank_bound == 1

    def check(self, fitted: Fitted) -> None:
        visits, fit = self.visits, fitted.fit
        if self.unstructured:
            require_fit(fit, subjects.within_groups(visits), visits.measures, "within groups")
        changes = np.diff(visits.values, axis=1)
        changes -= np.fmax.reduce(changes)
        changes[abs(changes) < 1e-14 * np.nanmax(abs(visits.values), axis=(0, 1))] = 0
        require_fit(
            fit, changes, visits.responses, "within subjects, apart from the occasions' means"
        )

    def components(self, params: ProfileParams) -> list[Component]:
        visits = self.visits
        effect = Component(visits.subjects.name, params.effect_cov, visits.responses)
        labels = visits.measures if self.unstructured else visits.responses
        return [effect] * bool(self.model.rank_bound) + [
            Component("residual", params.error_cov, labels)
        ]

    def strata(self, fitted: Fitted) -> Strata:
        model, stats, (params, *_) = fitted

        def alone(errors: np.ndarray) -> ProfileParams:
            return params._replace(error_cov=errors)

        def nested(outer: np.ndarray, inner: np.ndarray) -> ProfileParams:
            return params._replace(effect_cov=(outer - inner) / model.occasions, error_cov=inner)

        if self.unstructured:
            rows = subjects.within_groups(self.visits)
            return independent_strata([(rows.T @ rows, model.subject_df)], alone)
        levels, errors = model.strata(stats)
        if not model.rank_bound:
            return independent_strata([(levels + errors, model.subject_df + model.error_df)], alone)
        return independent_strata([(levels, model.subject_df), (errors, model.error_df)], nested)

    def means(self, params: ProfileParams) -> np.ndarray:
        """The first group's profile, and each other's shift from it."""
        return np.append(params.mean, params.shifts)

    def variances(self, params: ProfileParams) -> np.ndarray:
        # The profile is the grand mean less the average shift, and the two are independent.
        model, cov = self.model, self.model.shift_covariance(params)
        shares = np.array(model.group_sizes[:-1]) / model.subjects
        own = params.error_cov.diagonal().reshape(-1, model.responses)
        mean = (own + params.effect_cov.diagonal()) / model.subjects
        mean += np.einsum("g,gaha,h->a", shares, cov, shares)
        return np.append(np.broadcast_to(mean, params.mean.shape), np.einsum("gaga->ga", cov))

    def errors(self, strata: Strata) -> Errors:
        model = self.model
        contrasts = (model.occasions - 1) * model.responses * (model.groups > 1)
        return super().errors(strata).adjusted_for(contrasts * self.unstructured)

    def test(self, fitted: Fitted) -> Inference:
        model, form, tests = self.model, self.form, []
        is_small = can_simulate(fitted.model, fitted.stats, self.options)
        if model.rank_bound:
            tests.append(
                subject_tests.run(
                    self,
                    f"no effect of {self.visits.subjects.name}",
                    lambda x, form: x.random_effect_test(form=form),
                    lambda name: self.general.variance_test(name),
                    form,
                    "F" if model.responses == 1 else "constrained" if is_small else "relaxed",
                )
            )
        profile = model.occasions * model.responses
        tests += subject_tests.of_groups(self, self.visits, form, lambda x: x[profile:])
        if not self.unstructured:
            tests.append(subject_tests.of_structure(self, self.visits, form))
        return subject_tests.conclude(tests)

    def figures(self, fitted: Fitted, inference: Inference) -> list[Section]:
        if not self.rated:
            return []
        seen = np.isfinite(values := self.visits.values[..., 0])
        subject, rater = np.nonzero(seen)
        return ratings(subject, rater, values[seen], self.visits.responses[0], self.options)

    def describe(self, fitted: Fitted) -> Description:
        visits, model, params = self.visits, self.model, fitted.fit.params
        name, labels = visits.subjects.name, visits.responses
        means = params.mean + np.vstack([np.zeros(model.responses), params.shifts])[:, None]
        expected, predicted = means[visits.groups.codes], {}
        if model.rank_bound:
            effects = np.asarray(fitted.model.predict(params, self.data))[np.argsort(self.order)]
            expected = expected + effects[:, None]
            predicted = {name: labelled(effects, visits.subjects.levels, labels, name)}
        derived = reliabilities(model.occasions, labels) if model.rank_bound else []
        return Description(
            name="profile",
            title="Parallel profiles",
            design=visits.design()
            | {"errors": model.errors}
            | ({} if model.rank is None else {"rank bound": model.rank}),
            observations=visits.observations,
            components=self.fitted_components(fitted),
            derived=derived,
            unprinted=[x.name for x in derived if self.rated],
            predicted=predicted,
            sections=_both_shifts(visits, model, fitted.stats),
            notes=visits.notes(),
            panels=_profiles(visits, means),
            residuals=subjects.residuals(visits, expected, self.unstructured),
            extras={"rank": int(fitted.fit.rank)},
        )


def _shift_names(visits: Visits) -> list[str]:
    name, _, (first, *others) = visits.groups
    return [f"{name}: {level} - {first}" for level in others]


def _both_shifts(visits: Visits, whole: Profile, stats: Any) -> list[Section]:
    """The shifts under the other covariance, where there are subjects enough for both."""
    few = whole.subject_df < len(visits.measures)
    if whole.groups == 1 or whole.errors == "unstructured" or few or not visits.complete:
        return []
    free = whole.replace(rank=None, errors="unstructured")
    params = free.fit(stats).params
    if np.isnan(params.shifts).any():
        return []
    errors = np.sqrt(np.einsum("gaga->ga", np.asarray(free.shift_covariance(params))))
    frame = fixed_effects(_shift_names(visits), visits.responses, params.shifts, errors)
    note = "These do not rely on the covariance structure. Where it holds, their variance is "
    ratio = whole.efficiency_ratio
    note += f"{ratio:.3f} times that of those above." if ratio < np.inf else "infinite."
    return [Section("unstructured_shifts", "Shifts under an unstructured covariance", frame, note)]


def _profiles(visits: Visits, means: np.ndarray) -> list[Panel]:
    return [
        functools.partial(
            plots.curves,
            visits.occasions.levels,
            visits.values[..., index],
            visits.groups.codes,
            dict(zip(visits.groups.levels, means[..., index], strict=True)),
            xlabel=visits.occasions.name,
            ylabel=response,
        )
        for index, response in enumerate(visits.responses[:_MOST_PANELS])
    ]
