"""Three planned studies, and the loop over lmerTest that finds their power.

`python -m benchmarks.planned_studies NAME SIZE DRAWS` prints both powers, from independent data.
"""

import sys
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import jvarcomp as jv
from benchmarks.harness import run_r


class Study(NamedTuple):
    """The arguments of `analyze.power`. The `factor` takes each of the `sizes`."""

    title: str
    template: pd.DataFrame
    formula: str
    coefficients: dict[str, float]
    components: dict[str, Any]
    factor: str
    sizes: list[int]
    dropout: Any = None

    @property
    def term(self) -> str:
        return list(self.coefficients)[-1]

    def power(self, sizes: list[int], draws: int, **options: Any) -> pd.DataFrame:
        return jv.analyze.power(
            self.template,
            self.formula,
            self.term,
            coefficients=self.coefficients,
            components=self.components,
            sizes={self.factor: sizes},
            dropout=self.dropout,
            draws=draws,
            **options,
        ).table


def crossing(**levels: Any) -> pd.DataFrame:
    """A row for each combination of the levels."""
    return pd.MultiIndex.from_product(levels.values(), names=list(levels)).to_frame(index=False)


_SLOPES = [[0.5, 0.1], [0.1, 0.2]]
_VISITS = crossing(id=range(2), week=range(5))
_WEDGE = crossing(cluster=range(4), period=list("abcde"), patient=range(8))
STUDIES = {
    "crossed": Study(
        "crossed slopes",
        crossing(subject=range(2), item=range(10), x=[-0.5, 0.5]),
        "~ x + (x | subject) + (x | item)",
        {"x": 0.4},
        {"subject": _SLOPES, "item": [[0.3, 0.0], [0.0, 0.1]], "residual": 1.0},
        "subject",
        [10, 20, 30, 40, 50],
    ),
    "trial": Study(
        "a trial with slopes and dropout",
        _VISITS.assign(arm=_VISITS.id.map({0: "a", 1: "b"})),
        "~ arm * week + (week | id)",
        {"armb:week": 0.35},
        {"id": _SLOPES, "residual": 1.0},
        "id",
        [20, 40, 60, 80, 100],
        {"week": [1, 0.95, 0.85, 0.75, 0.6]},
    ),
    "wedge": Study(
        "a stepped wedge",
        _WEDGE.assign(treated=(_WEDGE.period.map("abcde".index) > _WEDGE.cluster) * 1.0),
        "~ period + treated + (1 | cluster) + (1 | cluster:period)",
        {"treated": 0.4},
        {"cluster": 0.2, "cluster:period": 0.05, "residual": 1.0},
        "cluster",
        [4, 8, 12, 16, 20],
    ),
}

# It takes nothing from jvarcomp but the planned rows. Only the fits are timed.
_LOOP = """
suppressMessages(library(lmerTest))
set.seed(1)
rows <- as.data.frame(rows)
rows$y <- rnorm(nrow(rows))
parts <- lFormula(as.formula(formula), rows)
means <- drop(parts$X[, names(coefficients), drop = FALSE] %*% unlist(coefficients))
effects <- function(name) {
  root <- t(chol(as.matrix(components[[name]])))
  c(root %*% matrix(rnorm(nrow(root) * nlevels(parts$reTrms$flist[[name]])), nrow(root)))
}
seconds <- 0
pvalues <- replicate(draws, {
  u <- unlist(lapply(names(parts$reTrms$cnms), effects))
  noise <- rnorm(nrow(rows), sd = sqrt(components$residual))
  rows$y <- means + as.vector(u %*% parts$reTrms$Zt) + noise
  seen <- runif(max(rows[[factor]]) + 1)[rows[[factor]] + 1] < rows$remaining
  seconds <<- seconds + system.time(gcFirst = FALSE, {
    fit <- suppressWarnings(suppressMessages(lmer(as.formula(formula), rows[seen, ])))
    p <- coef(summary(fit))[term, "Pr(>|t|)"]
  })[["elapsed"]]
  p
})
result <- list(seconds = seconds / draws, power = mean(pvalues <= 0.05))
"""


def lmertest_loop(study: Study, size: int, draws: int) -> dict[str, float]:
    """The `seconds` that a replicate takes, and the `power` by Satterthwaite's method."""
    template, count = study.template, study.template[study.factor].nunique()
    copies = [
        template[template[study.factor] == level % count].assign(**{study.factor: level})
        for level in range(size)
    ]
    rows = pd.concat(copies).assign(remaining=1.0)
    for time, shares in (study.dropout or {}).items():
        rows["remaining"] = np.array(shares)[rows[time]]
    return run_r(
        _LOOP,
        rows=rows.to_dict("list"),
        formula=f"y {study.formula}",
        coefficients=study.coefficients,
        components=study.components,
        term=study.term,
        factor=study.factor,
        draws=draws,
    )


if __name__ == "__main__":
    chosen, size, draws = STUDIES[sys.argv[1]], int(sys.argv[2]), int(sys.argv[3])
    theirs = lmertest_loop(chosen, size, draws)["power"]
    print(f"lmerTest {theirs:.4f} +- {(theirs * (1 - theirs) / draws) ** 0.5:.4f}", flush=True)
    print(chosen.power([size], 10 * draws, df="satterthwaite"))
