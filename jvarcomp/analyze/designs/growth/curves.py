"""Growth curves in the user's basis: their designs, strata, reliabilities and fixed effects."""

from typing import Any, NamedTuple

import numpy as np

from jvarcomp.analyze.designs.growth.polynomials import Powers
from jvarcomp.analyze.designs.shared import subjects
from jvarcomp.analyze.designs.shared.subjects import Visits
from jvarcomp.analyze.report.description import Derived, Fitted, share
from jvarcomp.inference.intervals import Strata, independent_strata
from jvarcomp.models.growth import GrowthCurve, GrowthCurveParams


class Curves(NamedTuple):
    """A table, and the curves that it is to have.

    Attributes:
        between, free: a row for each subject. Each column of the first has a curve, and each of
            the second a free effect at each time: the `covariates`, after any `free_baseline`.
    """

    visits: Visits
    powers: Powers
    between: np.ndarray
    free: np.ndarray
    random_terms: int
    errors: str
    covariates: list[str]
    free_baseline: bool

    @property
    def within(self) -> np.ndarray:
        """The powers at each time."""
        return self.powers.at(self.visits.times)

    @property
    def to_user(self) -> np.ndarray:
        """Takes the model's random coefficients to the user's."""
        return self.powers.to_user[: self.random_terms, : self.random_terms]

    @property
    def differences(self) -> np.ndarray:
        """Weights on the curves for each group's difference from the first."""
        each = np.eye(self.between.shape[1])
        return each if self.free_baseline else each[1:] - each[0]

    @property
    def reported(self) -> np.ndarray:
        """Weights on the curves for each group's own, if it has one, and the `differences`."""
        own = np.eye(self.between.shape[1])[: 0 if self.free_baseline else None]
        return np.vstack([own, self.differences])

    def labels(self) -> list[str]:
        """Those of the `reported` curves' coefficients, and of the effects at each time."""
        visits = self.visits
        (first, *others), terms = visits.groups.levels, self.powers.labels(visits.occasions.name)
        curves = [f"{x}: " * bool(others) for x in visits.groups.levels if not self.free_baseline]
        curves += [f"{level} - {first}: " for level in others]
        free = [first] * self.free_baseline + self.covariates
        return [curve + term for curve in curves for term in terms] + [
            f"{name} at {moment}" for name in free for moment in visits.moments
        ]

    def expected(self, params: GrowthCurveParams, effects: np.ndarray) -> np.ndarray:
        """The mean of each value, given each subject's random coefficients."""
        subject, time = self.visits.places
        own = self.between @ params.coefficients
        own[:, : self.random_terms] += effects
        curves = np.einsum("...a,...a->...", own[subject], self.within[time])
        free = np.einsum("...c,...c->...", self.free[subject], params.covariate_effects.T[time])
        return curves + free


def residuals(curves: Curves) -> np.ndarray:
    """Each subject's values, less what its group and covariates explain at each time."""
    visits = curves.visits
    if curves.covariates and visits.complete:
        basis = np.linalg.qr(np.hstack([curves.between, curves.free]))[0]
        return visits.values[..., 0] - basis @ (basis.T @ visits.values[..., 0])
    return subjects.within_groups(visits)


def _own_errors(curves: Curves) -> np.ndarray:
    """A root of what errors of unit variance add to the covariance of a subject's coefficients."""
    return np.linalg.inv(np.linalg.qr(curves.within[:, : curves.random_terms], mode="r"))


def strata(curves: Curves, fitted: Fitted) -> Strata:
    """The strata of a complete table: the subjects' own curves, and the errors about them."""
    model, stats, (params, *_) = fitted
    if model.errors == "unstructured":
        rows = residuals(curves)
        scatter = rows.T @ rows, model.subject_df
        return independent_strata([scatter], lambda x: params._replace(error_cov=x))
    *_, effect_cov, variance = model.unbiased(stats)
    errors = variance * model.error_df, model.error_df
    if not model.random_terms:
        return independent_strata([errors], lambda x: params._replace(error_cov=x[..., 0, 0]))
    noise = (root := _own_errors(curves)) @ root.T
    return independent_strata(
        [((effect_cov + variance * noise) * model.subject_df, model.subject_df), errors],
        lambda x, y: params._replace(effect_cov=x - y * noise, error_cov=y[..., 0, 0]),
    )


def derived(curves: Curves, labels: list[str]) -> list[Derived]:
    """With times missed, the reliability differs between subjects and is not given."""
    found = []
    if len(labels) == 1:
        responses = curves.visits.responses
        found.append(Derived("intraclass correlation", lambda x, y: share(x, x, y), responses))
    if labels and curves.visits.complete:
        noise = (root := curves.to_user @ _own_errors(curves)) @ root.T
        found.append(Derived("reliability", lambda x, y: share(x, x, y * noise), labels))
    return found


def variances(curves: Curves, model: GrowthCurve, params: Any) -> np.ndarray:
    """Those of all that has `labels`, in a complete table."""
    cov, design = np.asarray(model.coefficient_covariance(params)), curves.within
    rows, turn = curves.reported, curves.powers.to_user
    own = np.einsum("ig,gahb,ih->iab", rows, cov, rows)
    of_curves = np.einsum("ja,iab,jb->ij", turn, own, turn)
    if not curves.free.size:
        return of_curves.ravel()
    if model.errors == "unstructured":
        each = params.error_cov.diagonal()
    else:
        random = design[:, : model.random_terms]
        each = np.einsum("ta,ab,tb->t", random, params.effect_cov, random) + params.error_cov
    # The effects regress what the curves leave, and the curves are independent of that regression.
    basis, triangle = np.linalg.qr(curves.free)
    weights = np.linalg.solve(triangle, basis.T)
    overlap = weights @ curves.between
    carried = np.einsum(
        "cg,gahb,ch,ta,tb->ct", overlap, cov, overlap, design, design, optimize=True
    )
    return np.append(of_curves, np.outer((weights**2).sum(1), each) + carried)
