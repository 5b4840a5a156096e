# Writes residuals.json: nlme's fits of visits.csv, and metafor's of a simulated meta-analysis.
suppressMessages({library(nlme); library(metafor); library(clubSandwich); library(jsonlite)})
d <- read.csv("visits.csv")
d$time <- c(0, 1, 3, 7)[d$visit]
by_visit <- varIdent(form = ~ 1 | visit)
fit <- function(...) gls(y ~ arm * factor(visit), d, ..., control = glsControl(tolerance = 1e-10, msTol = 1e-12))
fits <- list(
  "us(visit | id)" = fit(corSymm(form = ~ visit | id), by_visit),
  "ar1(visit | id)" = fit(corAR1(form = ~ visit | id)),
  "csh(visit | id)" = fit(corCompSymm(form = ~ 1 | id), by_visit),
  "exp(time | id)" = fit(corExp(form = ~ time | id)),
  "diag(visit)" = fit(weights = by_visit))
serial <- gls(y ~ arm * factor(visit), d, corAR1(form = ~ visit | id))
set.seed(2)
studies <- data.frame(study = 1:14, v = round(runif(14, 0.05, 0.5), 3), x = round(rnorm(14), 2))
studies$y <- with(studies, round(0.3 * x + rnorm(14, 0, sqrt(v + 0.4)), 3))
meta <- rma(y ~ x, v, data = studies, control = list(threshold = 1e-10))
write_json(list(
  fits = lapply(fits, function(m) list(loglik = as.numeric(logLik(m)), last = summary(m)$tTable[8, 1:2])),
  range = coef(fits[[4]]$modelStruct$corStruct, unconstrained = FALSE),
  correlation = coef(serial$modelStruct$corStruct, unconstrained = FALSE),
  robust = as.matrix(coef_test(serial, vcov = "CR2")[c("SE", "df_Satt")]),
  studies = studies, figures = c(meta$tau2, meta$I2 / 100, meta$H2, meta$QE, meta$QEp),
  limits = confint(meta, control = list(tol = 1e-10))$random[-2, 2:3] / c(1, 100, 1)
), "residuals.json", digits = I(9), auto_unbox = TRUE)
