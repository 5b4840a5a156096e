# Writes trial.csv, a simulated table, and lmertest.json, what R makes of it. Run it in this folder.
suppressMessages({library(lmerTest); library(emmeans); library(RLRsim); library(jsonlite)})
set.seed(11)
n <- 83
g <- sample(11, n, TRUE, 1:11 + 2)
d <- data.frame(
  g = sprintf("g%02d", g), h = sample(LETTERS[1:7], n, TRUE), a = c("p", "q", "r")[1 + g %% 3],
  b = sample(c("no", "yes"), n, TRUE), k = sample(c(2, 5, 10, 20), n, TRUE),
  x = round(rlnorm(n), 2), t = round(runif(n, 0, 6), 1), w = round(runif(n, 0.5, 3), 1))
d$y <- round(with(d, 10 + x + (b == "yes") + 0.4 * t + rnorm(11, 0, 2)[factor(g)] +
  rnorm(11, 0, 0.6)[factor(g)] * t + rnorm(7, 0, 1.2)[factor(h)] + rnorm(n)), 2)
d$z <- round(0.3 * d$y + rnorm(n), 2)
write.csv(d, "trial.csv", row.names = FALSE, quote = FALSE)

designs <- c(
  "a * b", "a:b", "0 + a * b", "a / b", "b + a:b", "a:x", "x + a:x", "a * b * x - a:b:x",
  "(a + b + x)^2", "a * b - 1", "-1 + x + b + a", "0 + x:a + b", "x:a + x:b", "b %in% a + a",
  "(a + b) / x", "a:b + a:factor(k)", "x + x^2", "I(t^2) + I(-t^2/2 + x * 3)", "log(x) + sqrt(t)",
  "log(x + 1, base = 2)", "scale(x) * b", "scale(t, scale = FALSE)", "scale(t, center = FALSE)",
  "poly(t, 3) * b", "poly(t, 2, raw = TRUE)", "factor(k) + I(x > 1)", "ordered(k)", "0 + 1 + x",
  'relevel(factor(a), ref = "r")', "C(factor(k), sum)", "C(factor(k), helmert)",
  'factor(a, levels = c("q", "r", "p"))', 'I(a == "q" & t < 3)', "I(t - mean(t))", "I(k %% 4)")
designs <- sapply(designs, simplify = FALSE, function(text) {
  X <- model.matrix(as.formula(paste("~", text)), d)
  list(names = I(colnames(X)), sums = I(drop(crossprod(X, d$y))))
})

tight <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))
fit <- function(text, REML = TRUE, weights = NULL)
  suppressMessages(do.call(lmer, list(as.formula(text), d, REML, tight, weights = weights)))
describe <- function(m, methods) c(
  list(loglik = as.numeric(logLik(m)), variances = as.data.frame(VarCorr(m))$vcov,
       fitted = I(fitted(m)[1:5]), population = I(predict(m, d[1:5, ], re.form = NA))),
  sapply(methods, simplify = FALSE, function(df) list(
    fixed = coef(summary(m, ddf = df))[, -4, drop = FALSE],
    tests = as.matrix(suppressMessages(anova(m, ddf = df))[3:6]))))
both <- c("Satterthwaite", "Kenward-Roger")
models <- c(
  "y ~ a * b + x + (1 | g) + (1 | h)", "y ~ a * t + x + (t | g) + (1 | h)", "y ~ factor(k) + (t || g)",
  "y ~ a * poly(t, 2) + offset(x) + (1 | g/b)", "y ~ C(factor(a), sum) * factor(k) + (1 | g)",
  "z ~ a + x + (x | h) + (1 | g)", "z ~ a + b + (1 | g) + (1 | k)", "y ~ a * h + (1 | g)")
fits <- sapply(models, function(text) describe(fit(text), both), simplify = FALSE)

m <- fit(models[1])
emm_options(lmer.df = "kenward-roger")
means <- suppressMessages(emmeans(m, "a"))
set.seed(1)
write_json(list(
  designs = designs, fits = fits,
  ml = describe(fit(models[2], FALSE), both[1]),
  weighted = describe(fit(models[2], weights = d$w), both[1]),
  means = as.matrix(summary(means)[2:6]),
  contrasts = as.matrix(summary(pairs(means), adjust = "holm")[c(2:4, 6)]),
  spectrum = unlist(exactRLRT(as(fit("z ~ x + (1 | h)"), "lmerMod"), nsim = 1e6)[c("statistic", "p.value")])
), "lmertest.json", digits = I(9), auto_unbox = TRUE)
