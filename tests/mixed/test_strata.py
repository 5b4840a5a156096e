"""The strata solver, against dense algebra."""

import numpy as np
import pytest

from jvarcomp.backend.arrays import on_numpy
from jvarcomp.mixed.solvers.strata import Strata
from jvarcomp.optimise.surface import symmetric_units
from tests.mixed import strata_designs as designs
from tests.mixed.strata_designs import DESIGNS


def expansion(solver, covs, directions, values):
    """What `designs.dense` gives."""
    problem = solver.problem(solver.reduce(values, None))
    units = problem.units
    found = problem.likelihood.differentiate(*map(units.standardise, (covs, directions)), True)
    value, coefficients, covariance = found.profiled
    side = units.coefficient_map @ covariance
    return (
        value + units.offset,
        units.coefficients(coefficients),
        side @ units.coefficient_map.T,
        *found[1:4],
        side @ found.first @ side.T,
        side @ found.second @ side.T,
    )


def data(design, seed=1):
    return np.random.default_rng(seed).normal(3, 2, (len(design.fixed), design.responses))


def strata(design):
    """Each stratum's copies and size."""
    return sorted(
        (int(count), int(size))
        for group in Strata.of(design).layout.groups
        for count, size in zip(group.counts.sum(1), (1 - group.blocks.padding).sum(1), strict=True)
    )


@pytest.mark.parametrize("name", DESIGNS)
def test_the_likelihood_and_its_derivatives_are_the_dense_ones(name):
    design = DESIGNS[name]()
    covs, values, solver = designs.components(design), data(design), Strata.of(design)
    directions = [symmetric_units(size, float) for size in design.sizes]
    for own, restricted in ((solver, False), (solver.restricting(), True)):
        with on_numpy():
            found = expansion(own, covs, directions, values)
        right = designs.dense(design, covs, directions, values, restricted)
        for x, y in zip(found, right, strict=True):
            np.testing.assert_allclose(x, y, rtol=0, atol=1e-9 * abs(y).max(initial=1e-3))


@pytest.mark.parametrize(
    ("design", "expected"),
    [
        (designs.crossed(), [(1, 2), (9, 2), (29, 2), (522, 1)]),
        (designs.crossed(start=2), [(1, 6), (8, 2), (28, 2), (520, 1)]),
        (designs.lists(), [(1, 2), (1, 2), (22, 2), (30, 2), (660, 1)]),
        (designs.dropout(), [(12, 2), (12, 2), (12, 2), (24, 2), (108, 1)]),
        (designs.wedge(), [(12, 1), (48, 1), (420, 1)]),
        (designs.latin_square(), [(1, 1), (4, 1), (4, 1), (4, 1), (12, 1)]),
        (designs.three_way(), [(n, 1) for n in (1, 2, 3, 4, 6, 8, 12, 24)]),
    ],
)
def test_the_strata_are_those_of_the_analysis_of_variance(design, expected):
    assert strata(design) == expected
