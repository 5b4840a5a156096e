import numpy as np

import jvarcomp as jv
from tests.cases import Case, covariance, gaussian, restricted


def fixed_design(model):
    """The design of the flattened mean, followed by that of the flattened shifts."""
    p, m = model.occasions, model.responses
    groups = np.repeat(np.eye(model.groups), model.group_sizes, axis=0)[:, :-1]
    mean = np.tile(np.eye(p * m), (model.subjects, 1))
    return np.hstack([mean, np.kron(groups, np.tile(np.eye(m), (p, 1)))])


def subject_cov(model, params):
    p = model.occasions
    if model.errors == "unstructured":
        return params.error_cov
    return np.kron(np.ones((p, p)), params.effect_cov) + np.kron(np.eye(p), params.error_cov)


def case(name, model, thorough=False):
    p, m, design = model.occasions, model.responses, fixed_design(model)

    def dense(params, data):
        cov = np.kron(np.eye(model.subjects), subject_cov(model, params))
        if model.method == "reml":
            return restricted(data.ravel(), design if model.shifted else design[:, : p * m], cov)
        return gaussian(data.ravel(), design @ np.append(params.mean, params.shifts), cov)

    rng = np.random.default_rng(5)
    params = jv.ProfileParams(
        rng.normal(size=(p, m)),
        rng.normal(size=(model.groups - 1, m)) * model.shifted,
        covariance(1, m, None if model.rank_bound == m else model.rank_bound),
        covariance(2, p * m if model.errors == "unstructured" else m),
    )
    return Case(name, model, params, dense, thorough)


CASES = [
    case("profile", jv.Profile((5, 3, 6, 4), 3, 2), thorough=True),
    case("profile-reml", jv.Profile((3, 4), 4, 3, rank=1, method="reml")),
    case("profile-unstructured", jv.Profile((5, 3, 6, 4), 3, 2, errors="unstructured")),
    case(
        "profile-unstructured-reml",
        jv.Profile((5, 3, 6, 4), 3, 2, errors="unstructured", method="reml"),
    ),
    case("profile-unshifted", jv.Profile((2, 5), 3, method="reml", shifted=False)),
]
