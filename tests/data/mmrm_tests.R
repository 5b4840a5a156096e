# Writes visits.csv, a simulated trial with dropout, and mmrm's tests of it to mmrm_tests.csv.
library(mmrm)
set.seed(1)
d <- expand.grid(visit = factor(1:4), id = factor(1:30))
d$arm <- as.integer(d$id) %% 2
errors <- t(chol(0.6^abs(outer(1:4, 1:4, "-")))) %*% matrix(rnorm(120), 4) * c(1, 1.2, 1.5, 2)
d$y <- round(c(errors) + 0.3 * d$arm * as.integer(d$visit), 3)
d <- d[as.integer(d$visit) <= c(4, 4, 4, 3, 2)[as.integer(d$id) %% 5 + 1], ]
write.csv(d, "visits.csv", row.names = FALSE, quote = FALSE)

rows <- NULL
for (structure in c("us", "ar1", "csh", "toeph")) {
  for (df in c("Satterthwaite", "Kenward-Roger")) {
    fit <- mmrm(
      as.formula(paste0("y ~ 0 + visit + visit:arm + ", structure, "(visit | id)")), d,
      method = df, vcov = if (df == "Satterthwaite") "Asymptotic" else "Kenward-Roger-Linear",
      optimizer = "nlminb"
    )
    one <- df_1d(fit, diag(8)[8, ])
    all <- df_md(fit, diag(8)[5:8, ])
    rows <- rbind(rows, data.frame(
      structure, method = tolower(df), error = one$se, df = one$df, ratio = all$f_stat,
      ratio_df = all$denom_df
    ))
  }
}
write.csv(rows, "mmrm_tests.csv", row.names = FALSE, quote = FALSE)
