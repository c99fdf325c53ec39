# Writes model_matrices.json, R's model columns for test_columns.py. Run here: Rscript model_matrices.R
library(splines)
set.seed(7)
n <- 36
d <- data.frame(
  x = round(rnorm(n, 60, 10), 1), t = round(rexp(n, 0.3), 2), year = 1940 + sample(40, n, TRUE),
  a = sample(rep(c("p", "q", "r"), 12)), b = sample(rep(c("u", "v"), 18)), k = sample(rep(c(10, 2, 3), 12))
)
new <- data.frame(x = c(50, 61.5, 70), t = c(0.5, 3, 6), year = c(1950, 1960, 1975), a = "q", b = "u", k = 10)
far <- transform(new, t = c(-2, 30, 50))
formulas <- c(
  "x + a + b", "0 + a + b", "x + a - 1", "a * b", "x * a", "a + a:b", "a:x", "0 + a:b", "0 + x:a + b", "x + x:a + x:b",
  "x:t + x:a", "a * b * x - a:b:x", "(x + t):a + b", "a:b + a + b", "factor(k) + x", "0 + x + x:b + factor(k)",
  "log(x) + sqrt(t) + exp(t / 10)", "I(x^2) + I(-t^2 / 3 + 1) + I(x > 60 & t <= 3)", "I(b == 'v') + I(x * (a != 'p'))",
  "scale(x) + scale(log(x))", "poly(x, 3)", "poly(year, degree = 4)", "poly(t, 2, raw = TRUE)", "poly(t, 2) * b",
  "bs(t)", "bs(t, degree = 2)", "bs(t, df = 6)", "bs(t, 4, degree = 1)", "bs(t, knots = c(4, 1, 1), degree = 2)",
  "bs(t, df = 5, Boundary.knots = c(0, 20))", "bs(log(t + 1), df = 4)", "bs(t, degree = 2):b",
  "ns(t, df = 1)", "ns(t, 2)", "ns(t, df = 3)", "ns(x, df = 3)", "ns(year, df = 4)", "ns(t, df = 7)",
  "ns(t, knots = c(1, 3))", "ns(t, df = 3, Boundary.knots = c(0.5, 7))"
)
cases <- lapply(formulas, function(f) {
  frame <- model.frame(as.formula(paste("~", f)), d)
  at <- function(rows) {
    model.matrix(terms(frame), model.frame(terms(frame), rows, xlev = .getXlevels(terms(frame), frame)))
  }
  case <- list(formula = f, names = I(colnames(at(d))), columns = t(at(d)), new = t(at(new)))
  if (startsWith(f, "ns(")) case$far <- t(at(far))
  case
})
json <- function(value) jsonlite::toJSON(value, digits = 12, auto_unbox = TRUE, dataframe = "columns")
writeLines(c(
  sprintf('{"made_by": "%s: Rscript model_matrices.R",', R.version.string),
  sprintf('"data": %s,', json(d)), sprintf('"new": %s,', json(new)), sprintf('"far": %s,', json(far)),
  '"cases": [', paste(sapply(cases, json), collapse = ",\n"), "]}"
), "model_matrices.json")
