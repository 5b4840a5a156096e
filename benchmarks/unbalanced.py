"""Random unbalanced problems, fitted here and by lme4: `python -m benchmarks.unbalanced [N]`.

Each pattern gets N data sets, half fitted by ML and half by REML. Their variances run from zero
to a million times the errors', their units from 1e-6 to 1e6, and some have offsets or outliers.
It fails if lme4 ever finds a log-likelihood that is higher by more than 1e-6.
"""

import collections
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

import jvarcomp as jv
from benchmarks.harness import has_r, run_r

TOLERANCE = 1e-6

LME4 = """frame <- as.data.frame(columns)
if (is.null(frame$w)) frame$w <- 1
for (name in setdiff(names(frame), c("t", "x", "w"))) frame[[name]] <- factor(frame[[name]])
control <- lmerControl(check.nobs.vs.nRE = "ignore", calc.derivs = FALSE)
result <- sapply(seq_len(nrow(samples)), function(i) tryCatch({
  frame$y <- samples[i, ]
  fit <- suppressWarnings(suppressMessages(
    lmer(as.formula(formula), frame, REML = i %% 2 == 0, weights = w, control = control)))
  as.numeric(logLik(fit))
}, error = function(e) -1e300))"""


class Pattern(NamedTuple):
    """One pattern for both programs. `terms` has each random term's levels and loadings."""

    name: str
    model: Any
    formula: str
    columns: dict[str, np.ndarray]
    terms: list[tuple[np.ndarray, np.ndarray]]


def oneway(name: str, sizes: Any) -> Pattern:
    index = np.nonzero(np.arange(max(sizes)) < np.array(sizes)[:, None])
    model = jv.Incomplete(jv.OneWay(len(sizes), max(sizes), method="reml"), index)
    terms = [(index[0], np.ones((len(index[0]), 1)))]
    return Pattern(name, model, "y ~ 1 + (1 | g)", {"g": index[0]}, terms)


def responses(rng: np.random.Generator, groups: int, size: int) -> Pattern:
    """lme4 has one error variance for all responses."""
    index = group, _, response = np.nonzero(rng.random((groups, 4, size)) < 0.65)
    model = jv.Incomplete(jv.OneWay(groups, 4, size, errors="spherical", method="reml"), index)
    name, terms = f"one-way, {size} responses", [(group, np.eye(size)[response])]
    return Pattern(name, model, "y ~ 0 + r + (0 + r | g)", {"g": group, "r": response}, terms)


def profile(rng: np.random.Generator) -> Pattern:
    index = subject, occasion = np.nonzero(rng.random((15, 4)) < 0.7)
    model = jv.Incomplete(jv.Profile((6, 4, 5), 4, method="reml"), index)
    columns = {"s": subject, "o": occasion, "g": np.repeat(range(3), (6, 4, 5))[subject]}
    terms = [(subject, np.ones((len(subject), 1)))]
    return Pattern("profile, missed occasions", model, "y ~ o + g + (1 | s)", columns, terms)


def growth(name: str, rng: np.random.Generator, subjects: int, times: Any, size: int) -> Pattern:
    stays = rng.integers(1, len(times) + 3, subjects)
    index = subject, occasion = np.nonzero(np.arange(len(times)) < stays[:, None])
    group, within = np.arange(subjects) % 2, np.vander(times, size, increasing=True)
    model = jv.Incomplete(jv.GrowthCurve(np.eye(2)[group], within, size, method="reml"), index)
    powers = " + ".join(["t", "I(t^2)"][: size - 1])
    columns = {"s": subject, "g": group[subject], "t": times[occasion]}
    standard = np.vander((times - times.mean()) / times.std(), size, increasing=True)
    formula = f"y ~ g * ({powers}) + ({powers} | s)"
    return Pattern(name, model, formula, columns, [(subject, standard[occasion])])


def multiway(
    name: str, rng: np.random.Generator, levels: dict, share: float, *terms: str
) -> Pattern:
    """The last of the `terms` is fixed."""
    index = np.nonzero(rng.random(tuple(levels.values())) < share)
    columns = dict(zip(levels, index, strict=True))
    model = jv.Incomplete(jv.MultiWay(levels, terms[:-1], terms[-1], method="reml"), index)
    formula = " + ".join([f"y ~ {terms[-1]}", *(f"(1 | {x})" for x in terms[:-1])])
    keys = [np.transpose([columns[x] for x in term.split(":")]) for term in terms[:-1]]
    codes = [np.unique(x, axis=0, return_inverse=True)[1] for x in keys]
    return Pattern(name, model, formula, columns, [(x, np.ones((len(x), 1))) for x in codes])


def general(
    name: str, rng: np.random.Generator, rows: int, *random: Any, **options: Any
) -> Pattern:
    """Covariates `t` and `x`. Each of `random` has a factor, its levels, and its columns."""
    t, x = rng.normal(size=rows), rng.exponential(size=rows)
    columns = {"t": t + options.get("offset", 0), "x": x}
    if options.get("weighted"):
        columns["w"] = rng.uniform(0.1, 5, rows)
    terms, truth, spelt = [], [], []
    for factor, levels, slopes in random:
        level = columns.setdefault(factor, rng.integers(0, levels, rows))
        design, centred = (
            np.stack([known.get(x, np.ones(rows)) for x in slopes], 1)
            for known in (columns, {"t": t, "x": x})
        )
        terms.append(jv.Term(f"{factor}{slopes}", level, design))
        truth.append((level, centred))
        spelt.append(f"({' + '.join('0' * ('1' not in slopes) + slopes)} | {factor})")
    fixed = np.c_[np.ones(rows), columns["t"], x]
    model = jv.Mixed(fixed, terms, weights=columns.get("w"), method="reml")
    return Pattern(name, model, " + ".join(["y ~ t + x", *spelt]), columns, truth)


def doses(name: str, rng: np.random.Generator, subjects: int, *slopes: str) -> Pattern:
    """Each subject has its own range of `x`, and the narrower that is, the steeper its line."""
    level, tops = np.repeat(np.arange(subjects), 5), rng.lognormal(1.8, 1.1, subjects)
    shares = rng.uniform(0.15, 1, len(level))
    columns = {"1": np.ones(len(level)), "x": tops[level] * shares}
    terms = [jv.Term(own, level, np.transpose([columns[x] for x in own])) for own in slopes]
    model = jv.Mixed(np.transpose([*columns.values()]), terms, method="reml")
    spelt = [f"({' + '.join('0' * ('1' not in own) + own)} | a)" for own in slopes]
    truth = [(level, np.c_[columns["1"], 3 * shares])]
    return Pattern(
        name, model, " + ".join(["y ~ x", *spelt]), {"a": level, "x": columns["x"]}, truth
    )


def patterns(rng: np.random.Generator) -> Iterator[Pattern]:
    yield oneway("one-way, 30 groups", rng.integers(1, 10, 30))
    yield oneway("one-way, 4 groups", (1, 2, 9, 4))
    yield oneway("one-way, groups of 1 to 200", (200, 150, 1, 1, 1, 2, 1))
    yield responses(rng, 12, 2)
    yield responses(rng, 9, 3)
    yield profile(rng)
    yield growth("growth, lines", rng, 30, np.arange(6.0), 2)
    yield growth("growth, lines in calendar years", rng, 12, 2000 + np.arange(5.0), 2)
    yield growth("growth, quadratics", rng, 20, np.arange(7.0), 3)
    yield multiway("crossed, sparse", rng, {"a": 25, "b": 12, "r": 2}, 0.12, "a", "b", "1")
    yield multiway("nested", rng, {"a": 6, "b": 4, "c": 3}, 0.55, "a", "a:b", "c")
    yield multiway("crossed, interaction", rng, {"a": 6, "b": 4, "r": 3}, 0.5, "a", "b", "a:b", "1")
    yield general("covariates, weights", rng, 40, ("a", 7, "1"), weighted=True)
    yield general("slopes", rng, 70, ("a", 12, "1t"))
    yield general("slopes at an offset", rng, 70, ("a", 8, "1t"), offset=300)
    yield general("two slopes", rng, 120, ("a", 14, "1tx"))
    yield general("uncorrelated slopes", rng, 60, ("a", 9, "1"), ("a", 9, "t"))
    yield general(
        "crossed slopes, weights", rng, 110, ("a", 12, "1t"), ("b", 6, "1x"), weighted=True
    )
    yield doses("doses in unequal ranges, 8 subjects", rng, 8, "1x")
    yield doses("doses in unequal ranges, 20 subjects", rng, 20, "1x")
    yield doses("doses in unequal ranges, uncorrelated", rng, 14, "1", "x")


def draw(rng: np.random.Generator, pattern: Pattern) -> np.ndarray:
    """Raw data, drawn without the library."""
    degrees = rng.choice([2, 1000], p=[0.25, 0.75])
    values = rng.standard_t(degrees, len(pattern.terms[0][0]))
    for level, loading in pattern.terms:
        size = loading.shape[1]
        spread = rng.choice([0, 0.1, 0.3, 1, 3, 1000], size, p=[0.25, 0.15, 0.2, 0.2, 0.1, 0.1])
        effects = rng.standard_t(degrees, (level.max() + 1, size)) * spread
        values += ((effects @ np.linalg.qr(rng.normal(size=(size, size)))[0])[level] * loading).sum(
            1
        )
    return (values + rng.choice([0, 10, 1e4])) * 10.0 ** rng.choice([-6, -2, 0, 0, 3, 6])


def compare(rng: np.random.Generator, pattern: Pattern, count: int) -> tuple[dict[str, int], float]:
    """The counts for one pattern, and the most by which lme4 is ever higher."""
    samples, models = (
        [draw(rng, pattern) for _ in range(count)],
        [pattern.model.as_ml(), pattern.model],
    )
    reduce = pattern.model.reduce if isinstance(pattern.model, jv.Mixed) else jv.IncompleteStats
    fits = [models[i % 2].fit(reduce(x)) for i, x in enumerate(samples)]
    theirs = run_r(LME4, samples=samples, columns=pattern.columns, formula=pattern.formula)
    gaps = np.array([float(fit.loglik) for fit in fits]) - theirs
    failed = np.equal(theirs, -1e300)
    status = np.array([int(fit.status) for fit in fits])
    counts = {
        "problems": count,
        "on the boundary": np.sum(status == jv.Status.BOUNDARY),
        "not converged": np.sum(status > jv.Status.BOUNDARY),
        "ours lower": np.sum(~(gaps >= -TOLERANCE)),
        "lme4's lower": np.sum((gaps > TOLERANCE) & ~failed),
        "by over 0.01": np.sum((gaps > 0.01) & ~failed),
        "lme4 failed": np.sum(failed),
    }
    return counts, max(0, -gaps.min())


def main(count: int = 50) -> int:
    if not has_r():
        sys.exit("This comparison needs R with lme4 and jsonlite.")
    jax.config.update("jax_enable_x64", True)
    rng, totals, worst = np.random.default_rng(0), collections.Counter[str](), 0.0
    for pattern in list(patterns(rng)):
        counts, excess = compare(rng, pattern, count)
        if not totals:
            print("| pattern |", " | ".join(counts), "|\n" + "|---" * (len(counts) + 1) + "|")
        print("|", " | ".join(map(str, [pattern.name, *counts.values()])), "|", flush=True)
        totals.update(counts)
        worst = max(worst, excess)
    print("| all |", " | ".join(map(str, totals.values())), "|")
    print(f"\nlme4's log-likelihood is never higher by more than {worst:.1e}.")
    return int(totals["ours lower"] + totals["not converged"] > 0)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
