# Writes oracles.csv from subjects.csv. Run it in this folder.
library(survival)
d <- read.csv("subjects.csv")
rows <- list()
keep <- function(case, cause, estimate, error) {
  rows[[length(rows) + 1]] <<- data.frame(case, cause, estimate = unname(estimate), std_error = unname(error))
}
cox <- function(case, cause, fit) keep(case, cause, coef(fit), sqrt(diag(vcov(fit))))

cox("by_cause", 1, coxph(Surv(exit, cause == 1) ~ x + smoker + site, d, ties = "breslow"))
cox("by_cause", 2, coxph(Surv(exit, cause == 2) ~ x + I(x^2) + strata(site), d, ties = "breslow"))
late <- subset(d, entry < exit)
for (k in 1:2) {
  step <- function(x, t, ...) x * (t >= 3)
  cox("step", k, coxph(Surv(year, cause == k) ~ x + smoker + tt(smoker), d, ties = "breslow", tt = step))
  curve <- function(x, t, ...) x * splines::ns(t, knots = 3, Boundary.knots = c(1, 7))
  cox("curve", k, coxph(Surv(entry, exit, cause == k) ~ x + tt(x), late, ties = "breslow", tt = curve))
  cox("log", k, coxph(Surv(exit, cause == k) ~ x + tt(x), d, ties = "breslow", tt = function(x, t, ...) x * log(t)))

  # The hazards' coefficients, log(lambda) and rho, from those of the accelerated failure time model.
  fit <- survreg(Surv(exit, cause == k) ~ x + smoker, d, control = survreg.control(rel.tolerance = 1e-12))
  b <- coef(fit)[c(2, 3, 1)]
  jacobian <- rbind(cbind(-diag(3)[c(2, 3, 1), ], b), c(0, 0, 0, -1)) / fit$scale
  keep("weibull", k, c(-b, 1) / fit$scale, sqrt(diag(jacobian %*% vcov(fit) %*% t(jacobian))))
  keep("weibull_likelihood", k, fit$loglik[2], NA)
}

# glm's own errors are from the expected information, so these come from the likelihood's second derivatives.
long <- survSplit(Surv(year, cause > 0) ~ x + smoker, d, cut = 1:7, event = "event")
fit <- glm(event ~ 0 + x + smoker + factor(year), binomial("cloglog"), long, control = glm.control(epsilon = 1e-12))
design <- model.matrix(fit)
deviance <- function(b) -sum(dbinom(long$event, 1, -expm1(-exp(design %*% b)), log = TRUE))
keep("grouped", 1, coef(fit)[1:2], sqrt(diag(solve(optimHess(coef(fit), deviance))))[1:2])
keep("grouped_likelihood", 1, as.numeric(logLik(fit)), NA)
write.csv(do.call(rbind, rows), "oracles.csv", row.names = FALSE, na = "")
