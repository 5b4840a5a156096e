# Writes functions.json, the columns that R makes of trial.csv and of new rows. Run it in this folder.
suppressMessages({library(splines); library(lme4); library(jsonlite)})
d <- read.csv("trial.csv", stringsAsFactors = TRUE)
new <- transform(d[c(3, 5, 8, 13), ], t = c(-1.5, 2.2, 6, 9), x = c(0.01, 1, 3, 30))
terms <- c(
  "ns(t, 3)", "ns(t)", "ns(t, df = 2)", "ns(x, df = 5) * b", "0 + ns(t, df = 4, intercept = TRUE)",
  "ns(t, knots = c(1, 4), Boundary.knots = c(0.5, 5))", "ns(log(x), 3, Boundary.knots = c(-1, 1))",
  "bs(t)", "bs(t, df = 6)", "bs(x, knots = 1, degree = 1)", "0 + bs(t, 5, degree = 2, intercept = TRUE)",
  "ifelse(t > 3, t - 3, 0)", "ifelse(x > 1, log(x - 1), -x)", 'ifelse(a == "q", "mid", "ends")',
  'ifelse(t < 2, "early", ifelse(t < 4, "mid", "late"))', "pmin(t, 3) + pmax(t - 3, 0, x)",
  "cut(t, c(-2, 2, 4, 9))", "cut(t, c(-1.5, 2.2, 9), include.lowest = TRUE)",
  "cut(t, c(-1.5, 2.2, 9), right = FALSE, include.lowest = TRUE)",
  'cut(x, c(-Inf, 1, Inf), labels = c("lo", "hi"))', "dummy(a)", 'dummy(a, "q"):t',
  'dummy(h, c("C", "A"))', "C(ordered(a))", "relevel(a, ref = 3)", "as.numeric(factor(a))")
# These depend on the range of the rows, which R would find again from the new ones.
fitted_only <- c("cut(t, 3)", "cut(1000 * x, 2)")
columns <- function(text) {
  frame <- model.frame(as.formula(paste("~", text)), d)
  X <- model.matrix(terms(frame), frame)
  found <- list(names = I(colnames(X)), sums = I(drop(crossprod(X, d$y))))
  if (text %in% fitted_only) return(found)
  both <- model.frame(terms(frame), rbind(new, d))
  c(found, list(new = unname(model.matrix(terms(frame), both)[1:4, , drop = FALSE])))
}
found <- suppressWarnings(sapply(c(terms, fitted_only), columns, simplify = FALSE))
writeLines(toJSON(list(new = new, terms = found), digits = I(11), dataframe = "columns"), "functions.json")
