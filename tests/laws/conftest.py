import json
from pathlib import Path

import pytest

from jvarcomp.laws import GammaRatio, gamma_terms as T

DATA = Path(__file__).parents[1] / "data"


def structure(N, k, p, m):
    r = m * (p - 1)
    unstructured = T(+1, m, N - k - r) + T(+1, r, N - 1)
    return GammaRatio(unstructured + T(-1, m, N - k) + T(-1, m, (N - 1) * (p - 1), p - 1), N)


def no_random_effect(N, k, p, m):
    strata = T(+1, m, N - k) + T(+1, m, (N - 1) * (p - 1), p - 1)
    return GammaRatio(strata + T(-1, m, (N - 1) * p - k + 1, p), N)


def no_group_effect(N, k, m):
    return GammaRatio(T(+1, m, N - k) + T(-1, m, N - 1), N)


def growth(n, k, p, q, s, t):
    def noise(sign, j):
        return T(sign, 1, n * (p - j) - k * (q - j), p - j) if j < p else ()

    terms = T(+1, s, n - k - t + s) + T(-1, s, n - k) + T(+1, t - s, n - k)
    return GammaRatio(terms + noise(+1, t) + noise(-1, s), n)


@pytest.fixture(scope="session")
def relaxed():
    """Exact laws of the relaxed profile and growth statistics of Yokoyama (1994), by name."""
    return {law.__name__: law for law in (structure, no_random_effect, no_group_effect, growth)}


@pytest.fixture(scope="session")
def values():
    files = ("values.json", "values-profile-growth.json")
    return {k: v for name in files for k, v in json.loads((DATA / name).read_text()).items()}
