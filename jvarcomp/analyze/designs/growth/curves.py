"""A growth curve fit in the user's basis: its intervals, reliabilities and fixed effects."""

from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jvarcomp.analyze.designs.growth.polynomials import Powers
from jvarcomp.analyze.designs.shared import subjects
from jvarcomp.analyze.designs.shared.subjects import Visits
from jvarcomp.analyze.options import Options
from jvarcomp.analyze.pipeline.fixed_effects import with_limits
from jvarcomp.analyze.report.description import (
    Derived,
    fixed_effects,
    share,
)
from jvarcomp.inference.intervals import Strata, independent_strata
from jvarcomp.models.growth import GrowthCurve, GrowthCurveParams


class Study(NamedTuple):
    """The table, and the model of it with nothing missing. A free baseline is a covariate."""

    visits: Visits
    powers: Powers
    whole: GrowthCurve
    covariates: list[str]
    free_baseline: bool

    @property
    def to_user(self) -> np.ndarray:
        """Takes the model's random coefficients to the user's."""
        return self.powers.to_user[: self.whole.random_terms, : self.whole.random_terms]


def residuals(study: Study) -> np.ndarray:
    """Each subject's values, less what its group and covariates explain at each time."""
    visits, whole = study.visits, study.whole
    if study.covariates and visits.complete:
        basis = np.linalg.qr(np.hstack([whole.between_design, whole.covariates]))[0]
        return visits.values[..., 0] - basis @ (basis.T @ visits.values[..., 0])
    return subjects.within_groups(visits)


def _own_variance(study: Study) -> np.ndarray:
    """What errors of unit variance add to the covariance of a subject's own coefficients."""
    design = study.whole.within_design[:, : study.whole.random_terms]
    half = study.to_user @ np.linalg.inv(np.linalg.qr(design, mode="r"))
    return half @ half.T


def strata(study: Study, stats: Any) -> Strata:
    """The strata of a complete table: the subjects' own curves, and the errors about them."""
    whole, turn = study.whole, study.to_user
    if whole.errors == "unstructured":
        rows = residuals(study)
        return independent_strata([(rows.T @ rows, whole.subject_df)])
    *_, effect_cov, variance = jax.device_get(whole.unbiased(stats))
    errors = variance * whole.error_df, whole.error_df
    if not whole.random_terms:
        return independent_strata([errors])
    noise = _own_variance(study)
    own = (turn @ effect_cov @ turn.T + variance * noise) * whole.subject_df, whole.subject_df
    return independent_strata([own, errors], lambda x, y: [x - y * noise, y])


def derived(study: Study, labels: list[str]) -> list[Derived]:
    """With times missed, the reliability differs between subjects and is not given."""
    found, noise = [], _own_variance(study)
    if len(labels) == 1:
        responses = study.visits.responses
        found.append(Derived("intraclass correlation", lambda x, y: share(x, x, y), responses))
    if labels and study.visits.complete:
        found.append(Derived("reliability", lambda x, y: share(x, x, y * noise), labels))
    return found


def fixed(study: Study, model: Any, params: GrowthCurveParams, options: Options) -> pd.DataFrame:
    """Each group's curve, its difference from the first's, and the effects at each time."""
    visits, powers, whole, covariates, free_baseline = study
    (first, *others), terms = visits.groups.levels, powers.labels(visits.occasions.name)
    curves, rows = [f"{level} - {first}: " for level in others], np.eye(whole.groups)
    if not free_baseline:
        curves = [f"{level}: " * bool(others) for level in visits.groups.levels] + curves
        rows = np.vstack([rows, rows[1:] - rows[0]])
    cov, effect_variances = _covariances(study, model, params)
    turn = powers.to_user
    variance = np.einsum("ig,gahb,ih,ja,jb->ij", rows, cov, rows, turn, turn, optimize=True)
    labels = [curve + term for curve in curves for term in terms]
    labels += [f"{x} at {y}" for x in [first] * free_baseline + covariates for y in visits.moments]
    estimate = np.append(rows @ params.coefficients @ turn.T, params.covariate_effects)
    error = np.sqrt(np.append(variance, effect_variances))
    table = fixed_effects(labels, visits.responses, estimate, error)

    # A coefficient that is not random varies with the errors alone.
    (outer, inner), df = whole.weights, whole.subject_df
    within = np.tile(np.arange(whole.terms) >= whole.random_terms, len(rows))
    within = np.append(within, np.full(effect_variances.size, not whole.random_terms))
    if whole.errors == "unstructured":
        within[:], df = False, df - (whole.occasions - whole.terms)
    absent = visits.values.size - visits.observations
    left = max(whole.error_df - absent, 1)
    inflation = np.where(within, (left + inner - whole.error_df) / left, outer / df)
    return with_limits(table, error * np.sqrt(inflation), np.where(within, left, df), options)


def _covariances(study: Study, model: Any, params: GrowthCurveParams) -> tuple[np.ndarray, ...]:
    """The covariance of the coefficients, and the variances of the covariates' effects."""
    whole, size = study.whole, params.coefficients.size
    if not study.visits.complete:
        cov = np.asarray(model.mean_covariance(params))
        return cov[:size, :size].reshape(params.coefficients.shape * 2), cov.diagonal()[size:]
    cov, design = np.asarray(whole.coefficient_covariance(params)), whole.within_design
    if whole.errors == "unstructured":
        own = params.error_cov.diagonal()
    else:
        random = design[:, : whole.random_terms]
        own = np.einsum("ta,ab,tb->t", random, params.effect_cov, random) + params.error_cov
    # The effects regress what the curves leave, and the curves are independent of that regression.
    basis, triangle = np.linalg.qr(whole.covariates)
    weights = np.linalg.solve(triangle, basis.T)
    overlap = weights @ whole.between_design
    carried = np.einsum(
        "cg,gahb,ch,ta,tb->ct", overlap, cov, overlap, design, design, optimize=True
    )
    return cov, np.outer((weights**2).sum(1), own) + carried
