"""The calibration command, on one small test."""

import jax
import pandas as pd
import pytest

import jvarcomp as jv
from benchmarks.calibration import __main__ as command
from benchmarks.calibration.cases import FAMILIES, Case, Family
from benchmarks.calibration.report import Line, Size
from tests.montecarlo.shared import TEST

pytestmark = pytest.mark.xdist_group("montecarlo")

FAMILY = Family("OneWay", "A design.", (1, 2, 3), [Case("rank", lambda n: TEST)])


def test_every_model_has_its_cases():
    models = {name for name in jv.__all__ if isinstance(getattr(jv, name), type)}
    models = {name for name in models if issubclass(getattr(jv, name), jv.Model)} - {"Model"}
    # benchmarks/small_samples.py measures the tests of `Mixed`.
    assert {family.model for family in FAMILIES} == models - {"Mixed"}


@pytest.mark.parametrize(
    ("rates", "advice"),
    [
        ((5.4, 4.6, 5), "every n"),
        ((9, 5.2, 5), "n = 2 up"),
        ((5, 7, 5), "n = 3 up"),
        ((1, 5, 3), "no: conservative"),
        ((4, 9, 6), "no: rejects too often"),
    ],
)
def test_the_advice_follows_the_sizes(rates, advice):
    assert Line(FAMILY, "", "", [Size(x / 100, 2e-4, 10**6, 0) for x in rates]).advice == advice


def test_an_interrupted_run_resumes_and_keeps_the_preface(tmp_path, monkeypatch):
    calls, calibrate, page = [], jv.calibrate, tmp_path / "page.md"

    def interrupted_once(*arguments, **options):
        calls.append(arguments)
        if len(calls) == 2:
            raise KeyboardInterrupt
        return calibrate(*arguments, **options)

    monkeypatch.setattr(jv, "calibrate", interrupted_once)
    monkeypatch.setattr(jax, "clear_caches", lambda: None)
    monkeypatch.setattr(command, "FAMILIES", [FAMILY])
    page.write_text("Advice.\n\n## Results\nStale.\n")
    arguments = ["--draws=100000", f"--checkpoint={tmp_path}", f"--page={page}"]
    assert (command.main(arguments), command.main(arguments), len(calls)) == (130, 0, 4)
    text = page.read_text()
    assert text.startswith("Advice.") and "Stale" not in text
    assert "| `simulated` | 1 |" in text and "(page.csv)" in text
    advice = pd.read_csv(page.with_suffix(".csv"), index_col="law").trust
    assert (advice["simulated"], advice["chi-square"]) == ("every n", "no: conservative")
    assert page.with_suffix(".png").read_bytes().startswith(b"\x89PNG")
