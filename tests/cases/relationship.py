import numpy as np
from scipy import linalg

import jvarcomp as jv
from tests.cases import Case, covariance, gaussian


def dense(model, params, data):
    slopes, intercepts, positions, cov = map(np.asarray, params)
    points = np.hstack([positions, intercepts + positions @ slopes.T])
    if model.blocks is not None:
        basis = linalg.null_space(np.eye(model.blocks.max() + 1)[model.blocks].T)
        residuals = basis.T @ (data - points[model.treatments])
        residuals = basis @ residuals if model.analysis == "direct" else residuals
        between = np.eye(len(residuals))
    elif model.point_cov is not None:
        basis = linalg.block_diag(linalg.orth(model.point_cov, 1e-10), np.eye(model.error_df))
        residuals = basis.T @ (data - np.pad(points, ((0, model.error_df), (0, 0))))
        between = basis.T @ linalg.block_diag(model.point_cov, np.eye(model.error_df)) @ basis
    else:
        residuals, between = data - np.repeat(points, model.replicates, 0), np.eye(len(data))
    return gaussian(residuals.ravel(), 0, np.kron(between, cov))


def truth(model):
    rng = np.random.default_rng(0)
    positions = 4 * rng.normal(size=(model.points, model.dimension))
    if model.design.restriction is not None:
        positions -= model.design.restriction @ positions
    cov = covariance(1, model.responses) if model.errors == "free" else model.error_shape
    return jv.RelationshipParams(
        rng.normal(size=(model.relations, model.dimension)),
        rng.normal(size=model.relations) * model.has_intercept,
        positions,
        cov * (0.7 if model.errors == "spherical" else 1),
    )


def case(name, model, thorough=False):
    return Case(name, model, truth(model), lambda *x: dense(model, *x), thorough)


WEIGHTS = np.array([0.4, 0.3, 0.1, 0.1, 0.6, 0.2])
CENTRING = np.eye(6) - WEIGHTS / WEIGHTS.sum()
BLOCKS = {
    "treatments": [0, 1, 2, 1, 3, 0, 2, 3, 4, 1, 4, 0, 0, 4, 2, 3],
    "blocks": [0, 0, 0, 1, 1, 2, 2, 2, 2, 3, 3, 4, 4, 4, 5, 5],
}
MODELS = {
    "relationship": jv.Relationship(5, (2, 3, 4, 1, 3), 3),
    "relationship-known": jv.Relationship(
        6, 1, 3, 2, "known", covariance(2, 3), intercept=False, point_cov=covariance(3, 6)
    ),
    "relationship-restricted": jv.Relationship(
        6,
        1,
        4,
        2,
        point_cov=CENTRING @ covariance(3, 6) @ CENTRING.T,
        error_df=7,
        restriction=WEIGHTS,
    ),
    "relationship-blocks": jv.Relationship(5, 1, 3, 1, "spherical", covariance(2, 3), **BLOCKS),
}

CASES = [case(name, model, name == "relationship") for name, model in MODELS.items()]
