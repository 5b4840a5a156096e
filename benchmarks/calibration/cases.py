"""The tests to calibrate, each as a function of the sample size."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import jvarcomp as jv

DRAWS = 1_000_000


class Case(NamedTuple):
    """`change` alters the test's own null parameters. `outer` is the replicates of a bootstrap."""

    name: str
    test: Callable[[int], Any]
    change: Callable[[Any], Any] = lambda params: params
    outer: int = 10_000
    draws: int = DRAWS


class Family(NamedTuple):
    """A model's cases, the `design` that they share, and its small, medium and large n."""

    model: str
    design: str
    sizes: tuple[int, int, int]
    cases: list[Case]


def oneway(groups: int, **options: Any) -> Any:
    return jv.OneWay(groups, **{"replicates": 3, "responses": 3, **options})


def crossed(levels: int, responses: int = 1) -> Any:
    return jv.MultiWay({"a": levels, "b": 4}, "a + b", responses=responses)


def mixed(levels: int) -> Any:
    return jv.MultiWay({"a": levels, "b": 4}, "a", "b", responses=3)


def three_way(levels: int) -> Any:
    return jv.MultiWay({"a": levels, "b": 3, "c": 3}, "a*b + a*c")


def profile(subjects: int, responses: int = 2) -> Any:
    return jv.Profile((subjects // 2,) * 2, 3, responses)


def growth(subjects: int, random_terms: int = 2) -> Any:
    groups = np.repeat(np.eye(2), subjects // 2, axis=0)
    return jv.GrowthCurve(groups, np.vander(np.arange(4) - 1.5, 2, increasing=True), random_terms)


def twoway(subjects: int) -> Any:
    return jv.TwoWay(3, subjects // 3, 4)


def relationship(units: int) -> Any:
    return jv.Relationship(6, units // 6, 3)


def gappy(model: Any, rows: int) -> Any:
    """Every third row lacks its last measurement, and every sixth its last two."""
    observed = np.ones((rows, 3), bool)
    observed[::3, 2] = observed[::6, 1] = False
    return jv.Incomplete(model, observed)


def _weak_effect(params: Any) -> Any:
    return params._replace(effect_cov=np.diag([0.2, 0, 0]))


def _close_points(params: Any) -> Any:
    return params._replace(positions=params.positions / 300)


def _forms(name: str, test: Callable[[int, str], Any]) -> list[Case]:
    forms = "constrained", "relaxed"
    return [Case(f"{name}, {form}", lambda n, form=form: test(n, form)) for form in forms]


FAMILIES = [
    Family(
        "OneWay",
        "n groups of 3, with 3 responses. PCA has one replicate and spherical errors. "
        "The weak effect has 0.2 times the errors' variance.",
        (6, 25, 200),
        [
            Case("rank 0 against 3", lambda n: oneway(n).rank_test()),
            Case("rank 1 against 3", lambda n: oneway(n).rank_test(1)),
            Case("rank 1 against 3, weak effect", lambda n: oneway(n).rank_test(1), _weak_effect),
            Case(
                "spherical, rank 0 against 3", lambda n: oneway(n, errors="spherical").rank_test()
            ),
            Case(
                "PCA, rank 0 against 2",
                lambda n: oneway(n, replicates=1, errors="spherical").rank_test(),
            ),
        ],
    ),
    Family(
        "MultiWay",
        "n levels of a random factor `a`, crossed with 4 of `b`. "
        "The quasi-F test has `a*b + a*c`, with 3 levels of each of `b` and `c`.",
        (6, 25, 200),
        [
            Case("random term", lambda n: crossed(n).random_test("a")),
            Case("random term, quasi-F", lambda n: three_way(n).random_test("a"), outer=2000),
            Case("fixed term, 3 responses", lambda n: mixed(n).fixed_test("b")),
            Case("rank 0 against 3", lambda n: mixed(n).rank_test("a")),
        ],
    ),
    Family(
        "Profile",
        "n subjects in 2 groups, with 3 occasions and 2 responses; one response for the F form.",
        (12, 40, 200),
        [
            *_forms("structure", lambda n, form: profile(n).structure_test(form)),
            *_forms("random effect", lambda n, form: profile(n).random_effect_test(form)),
            Case("random effect, F", lambda n: profile(n, 1).random_effect_test("F")),
            *_forms("groups", lambda n, form: profile(n).group_test(form)),
        ],
    ),
    Family(
        "GrowthCurve",
        "n subjects in 2 groups, with 4 occasions and a random straight line each.",
        (12, 40, 200),
        [
            *_forms("structure", lambda n, form: growth(n).structure_test(form)),
            *_forms("0 random terms against 2", lambda n, x: growth(n).random_terms_test(0, 2, x)),
            *_forms("1 random term against 2", lambda n, x: growth(n).random_terms_test(1, 2, x)),
            Case(
                "0 random terms against 1, F", lambda n: growth(n, 1).random_terms_test(0, 1, "F")
            ),
            *_forms("groups", lambda n, form: growth(n).group_test(form)),
        ],
    ),
    Family(
        "TwoWay",
        "n subjects in 3 rows, with 4 columns.",
        (12, 39, 201),
        [
            Case("rows", lambda n: twoway(n).row_test()),
            Case("columns", lambda n: twoway(n).column_test()),
            Case("interaction", lambda n: twoway(n).interaction_test()),
        ],
    ),
    Family(
        "Relationship",
        "n observations of 6 points in 3 responses, with one relation. The points' spread is 100 "
        "standard deviations of the errors, or a third of one where they are close.",
        (12, 42, 204),
        [
            Case("relations", lambda n: relationship(n).relations_test()),
            Case(
                "relations, close points", lambda n: relationship(n).relations_test(), _close_points
            ),
            Case(
                "coefficients, close points",
                lambda n: relationship(n).coefficient_test([[0.5, -1.0]], [2.0]),
                _close_points,
            ),
        ],
    ),
    Family(
        "Incomplete",
        "`OneWay` with n groups of 3 and `Profile` with n subjects, for one response, less a sixth "
        "of the values. Every test of incomplete data is the same bootstrapped likelihood ratio, "
        "so one of a variance and one of means stand for them all.",
        (12, 36, 120),
        [
            Case(name, test, outer=2000, draws=50_000)
            for name, test in {
                "rank 0 against 1": lambda n: gappy(oneway(n, responses=1), n).rank_test(),
                "groups": lambda n: gappy(profile(n, 1), n).group_test(),
            }.items()
        ],
    ),
]
