# Writes emmeans.json: what R gives after a fit of trial.csv. Run it in this folder.
suppressMessages({library(lmerTest); library(emmeans); library(clubSandwich); library(jsonlite)})
d <- read.csv("trial.csv", stringsAsFactors = TRUE)
tight <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))
fit <- function(text, data = d) suppressMessages(do.call(lmer, list(as.formula(text), data, control = tight)))
emm_options(lmer.df = "kenward-roger", msg.interaction = FALSE, msg.nesting = FALSE)
rows <- function(x, adjust = "none") {
  s <- summary(x, infer = TRUE, adjust = "none")
  last <- ncol(s)  # estimate, error, df, lower, upper, t, p
  cbind(as.matrix(s[(last - 6):(last - 2)]), summary(x, infer = TRUE, adjust = adjust)$p.value)
}

m <- fit("y ~ a * b + a * t + x + (1 | g) + (1 | h)")
curved <- fit("y ~ b * poly(t, 2) + log(x) + offset(x) + (1 | g)")
logged <- fit("log(y + 1) ~ a + b + x + (1 | g)")
L <- rbind(c(0, 1, 0, 0, 0, 0, 0, 0, 4, 0), c(0, 0, 1, 0, 0, 0, 0, 0, 0, 4))
back <- summary(emmeans(logged, "a", type = "response"))
# Seven levels of h within two sites, of three and four.
sited <- transform(d, site = factor(ifelse(h %in% c("A", "B", "C"), "east", "west")))
nested <- emmeans(fit("y ~ site + h + b + (1 | g)", sited), "site")

robust <- function(text, cluster, joint) {
  m <- as(fit(text), "lmerMod")
  V <- vcovCR(m, cluster = cluster, type = "CR2")
  list(fixed = as.matrix(coef_test(m, V)[c("beta", "SE", "df_Satt", "p_Satt")]), covariance = unclass(V)[, ],
       joint = unlist(Wald_test(m, constrain_zero(joint), V, test = "HTZ")[c("Fstat", "df_num", "df_denom", "p_val")]))
}
ratio <- function(smaller, larger, refit) {
  table <- suppressMessages(anova(fit(smaller), fit(larger), refit = refit))
  list(loglik = table$logLik, statistic = table$Chisq[2], df = table$Df[2], pvalue = table$`Pr(>Chisq)`[2])
}

write_json(list(
  by = rows(emmeans(m, "a", by = "b")),
  at = rows(emmeans(m, "a", at = list(t = c(1, 2), x = 3, b = "yes"))),
  along = rows(emmeans(m, "t", by = "a", at = list(t = c(0, 5)))),
  pairs = rows(pairs(emmeans(m, "a", by = "b", at = list(t = 4))), "holm"),
  versus = rows(contrast(emmeans(m, "a", by = "b"), "trt.vs.ctrl", ref = 2), "holm"),
  trends = rows(emtrends(m, "a", var = "t")),
  curved = rows(emtrends(fit("y ~ b * poly(t, 2) + (1 | g)"), "b", var = "t", delta.var = 1e-6)),
  offset = rows(emmeans(curved, "b")),
  original = as.matrix(back[c("response", "lower.CL", "upper.CL")]),
  ratios = confint(pairs(emmeans(logged, "a"), type = "response"), adjust = "none")[c("ratio", "lower.CL", "upper.CL")] |> as.matrix(),
  nested = rows(nested),
  one = unlist(contest1D(m, L[1, ], ddf = "Kenward-Roger", confint = TRUE)[-4]),
  joint = unlist(contestMD(m, L, ddf = "Kenward-Roger")[3:6]),
  covariance = as.matrix(vcov(m)), residuals = residuals(m)[1:5],
  robust = list(slopes = robust("y ~ a + factor(k) + t + (t | g)", d$g, 4:6),
                outer = robust("y ~ a + x + b + (1 | h:b)", d$h, 2:3)),
  fixed = ratio("y ~ t + (1 | g)", "y ~ a + b + t + (1 | g)", TRUE),
  slope = ratio("z ~ t + (1 | g)", "z ~ t + (t | g)", FALSE),
  correlation = ratio("y ~ t + (t || g)", "y ~ t + (t | g)", FALSE)
), "emmeans.json", digits = I(9), auto_unbox = TRUE)
