"""Structured errors and terms: each against its peer's fit, and the time of whole reports."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import jvarcomp as jv
from benchmarks import trials
from benchmarks.harness import Row, clock, has_r, race, run_r

# The best time of a call, and its last result's log-likelihood.
TIMED = """seconds <- min(sapply(seq_len(rounds), function(i)
  system.time(fit <<- eval(parse(text = call)))[["elapsed"]]))
result <- list(seconds = seconds, loglik = as.numeric(logLik(fit)))"""
FRAME = """frame <- as.data.frame(columns, stringsAsFactors = TRUE); frame$id <- factor(frame$id)
"""
EXAMPLES = {
    "fev_data": "FEV1 ~ FEV1_BL + RACE + SEX + ARMCD * AVISIT",
    "bcva_data": "BCVA_CHG ~ BCVA_BL + RACE + ARMCD * AVISIT",
}


def peer(package: str, call: str, frame: pd.DataFrame | None, rounds: int = 1) -> dict[str, float]:
    if frame is None:
        return run_r(TIMED, package, call=call, rounds=rounds)
    return run_r(FRAME + TIMED, package, call=call, rounds=rounds, columns=frame.to_dict("list"))


def agreement() -> Iterator[Row]:
    """Every structure's restricted log-likelihood, which must be no lower than its peer's."""
    rng = np.random.default_rng(0)
    frame = trials.table(trials.draw(rng, 80, trials.truth("us")))
    frame = frame.assign(time=frame.week + rng.uniform(0, 0.8, len(frame)), site=frame.id // 4)
    frame = frame.assign(v=rng.uniform(0.2, 1, len(frame)), row=np.arange(len(frame)))
    fixed, cases = trials.FORMULA, []
    for name in ("us", "cs", "csh", "ar1", "ar1h", "toep", "toeph"):
        for spelt in f"{name}(visit | id)", f"{name}(visit | arm / id)":
            cases.append(("mmrm", f"mmrm({fixed} + {spelt}, frame)", fixed, spelt))
    call = f"lme({fixed}, frame, ~ 1 | site, corCAR1(form = ~ time | site / id))"
    cases.append(("nlme", call, f"{fixed} + (1 | site)", "exp(time | id)"))
    call = f"lme({fixed}, frame, ~ 1 | id, weights = varIdent(form = ~ 1 | visit))"
    cases.append(("nlme", call, f"{fixed} + (1 | id)", "diag(visit)"))
    call = "rma(y, v, mods = ~ arm, data = frame, control = list(REMLf = FALSE))"
    cases.append(("metafor", call, "y ~ arm + (1 | row)", "known(v)"))
    for term in (
        "diag(0 + visit | site)",
        "cs(0 + visit | site)",
        "ar1(0 + visit | site)",
        "rr(0 + visit | site, d = 1)",
    ):
        formula = f"{fixed} + {term}"
        cases.append(("glmmTMB", f"glmmTMB({formula}, frame, REML = TRUE)", formula, None))
    for package in dict.fromkeys(x[0] for x in cases if has_r(x[0])):
        ours, theirs, gaps = 0.0, 0.0, []
        for _, call, formula, residual in (x for x in cases if x[0] == package):
            seconds, result = clock(lambda: jv.analyze.mixed(frame, formula, residual=residual))  # noqa: B023
            other = peer(package, call, frame)
            gaps.append(result.loglik - other["loglik"])
            assert -1e-6 < gaps[-1] < 0.01, (call, gaps[-1])
            ours, theirs = ours + seconds, theirs + other["seconds"]
        note = f"log-likelihoods higher by {min(gaps):.0e} to {max(gaps):.0e}"
        yield Row(f"first reports with {len(gaps)} structures", ours, {package: theirs}, note=note)


def report(work: str, analysis: Any, package: str, call: str, frame: Any, target: float) -> Row:
    best, _, results = race({"ours": analysis}, 3)
    if not has_r(package):
        return Row(work, best["ours"], {})
    other = peer(package, call, frame, 2)
    assert -1e-4 < results["ours"].loglik - other["loglik"] < 0.01
    return Row(work, best["ours"], {package: other["seconds"]}, {package: target})


def examples() -> Iterator[Row]:
    for (name, formula), target in zip(EXAMPLES.items(), (1, 10), strict=True):
        frame = pd.DataFrame(run_r(f"result <- {name}", "mmrm"))
        call = f"{{x <- mmrm({formula} + us(AVISIT | USUBJID), {name}); summary(x); x}}"

        def analysis(frame: Any = frame, formula: str = formula) -> Any:
            return jv.analyze.mixed(
                frame, formula, residual="us(AVISIT | USUBJID)", df="satterthwaite"
            )

        yield report(f"a report on {name}, unstructured", analysis, "mmrm", call, None, target)


def slopes(subjects: int) -> tuple[pd.DataFrame, Any]:
    rng = np.random.default_rng(1)
    lines = rng.normal(size=(subjects, 2)) @ np.array([np.ones(8), 0.3 * np.arange(8)])
    frame = trials.table(trials.draw(rng, subjects, trials.truth("ar1", 8), 0.05) + lines)
    formula = "y ~ arm * week + (week | id)"
    return frame, lambda: jv.analyze.mixed(frame, formula, residual="ar1(week | id)")


def power() -> Row:
    """The last visit's contrast, with fresh dropout. mmrm's time is its best of 20, scaled."""
    covariance, draws, rng = trials.truth("us"), 10_000, np.random.default_rng(2)
    seconds, _ = clock(
        lambda: jv.analyze.power(
            trials.table(np.zeros((2, 4))).drop(columns="y"),
            "~ arm * visit",
            {"armb": 1, "armb:visitv03": 1},
            coefficients={"armb:visitv03": 0.7},
            components={"residual": covariance},
            residual="us(visit | id)",
            sizes={"id": 200},
            dropout={"visit": [1, 0.9, 0.81, 0.73]},
            df="satterthwaite",
            draws=draws,
        )
    )
    baselines = {}
    if has_r("mmrm"):
        call = "{x <- mmrm(y ~ arm * visit + us(visit | id), frame)\n"
        call += "df_1d(x, as.numeric(1:8 %in% c(2, 8))); x}"
        frame = trials.table(trials.draw(rng, 200, covariance))
        baselines["mmrm"] = draws * peer("mmrm", call, frame, 20)["seconds"]
    return Row(
        "the power of a trial of 200, from 10,000 replicates", seconds, baselines, {"mmrm": 100}
    )


def run() -> Iterator[Row]:
    yield from agreement()
    if has_r("mmrm"):
        yield from examples()
    frame, analysis = slopes(2000)
    call = "lme(y ~ arm * week, frame, ~ week | id, corAR1(form = ~ week | id))"
    yield (small := report("AR(1) with a slope, 2,000 subjects", analysis, "nlme", call, frame, 10))
    best, *_ = race({"ours": slopes(20_000)[1]}, 1)
    yield Row(
        "the same with 20,000",
        best["ours"],
        {"ten times 2,000": 10 * small.seconds},
        {"ten times 2,000": 0.9},
    )
    yield power()
