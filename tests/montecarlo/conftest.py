import pytest

from jvarcomp.montecarlo import routes


@pytest.fixture(autouse=True)
def _no_earlier_calls():
    """A route depends on the calls before it, which must not be another test's."""
    routes._remembered.cache_clear()


@pytest.fixture
def compiling(monkeypatch):
    """Compile every simulation, however small."""
    monkeypatch.setattr(routes, "COMPILE_SECONDS", -float("inf"))
