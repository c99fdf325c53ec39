# Rscript cox.R writes a small cohort and what survival and nlme make of it.
library(survival)
library(nlme)
set.seed(1)
n <- 120
rows <- do.call(rbind, lapply(seq_len(n), function(id) {
  x <- round(rnorm(1), 2)
  exit <- min(1 + ceiling(rexp(1, 0.2 * exp(0.5 * x))), 12)
  cuts <- sort(unique(c(sample(0:(exit - 1), 2, replace = TRUE), if (id %% 2) 0, exit)))
  k <- length(cuts) - 1
  data.frame(id, entry = cuts[1:k], exit = cuts[-1], cause = c(rep(0, k - 1), sample(0:2, 1)), x,
             drug = rbinom(k, 1, 0.5), site = sample(c("a", "b", "c"), 1), w = sample(1:8, 1) / 2, family = id %/% 3)
}))
visits <- data.frame(id = rep(seq_len(n), each = 3), t = rep(0:2, n))
visits$y <- round(rep(rnorm(n), each = 3) + visits$t * rep(rnorm(n, 0.5, 0.7), each = 3) + rnorm(3 * n), 2)
write.csv(rows, "cox_subjects.csv", row.names = FALSE, quote = FALSE)
write.csv(visits, "cox_visits.csv", row.names = FALSE, quote = FALSE)

control <- coxph.control(eps = 1e-12, toler.chol = 1e-13, iter.max = 50)
found <- do.call(rbind, lapply(1:2, function(k) {
  formula <- Surv(entry, exit, cause == k) ~ x + drug + strata(site)
  fits <- list(
    plain = coxph(formula, rows, ties = "breslow", control = control),
    robust = coxph(formula, rows, ties = "breslow", control = control, cluster = id),
    weighted = coxph(formula, rows, ties = "breslow", control = control, weights = w, cluster = id),
    clustered = coxph(formula, rows, ties = "breslow", control = control, weights = w, cluster = family)
  )
  do.call(rbind, lapply(names(fits), function(name) {
    base <- basehaz(fits[[name]], centered = FALSE)
    data.frame(fit = name, cause = k, term = c("x", "drug"), estimate = coef(fits[[name]]),
               std_error = sqrt(diag(vcov(fits[[name]]))), last_hazard_b = max(base$hazard[base$strata == "b"]))
  }))
}))
write.csv(found, "cox.csv", row.names = FALSE, quote = FALSE)

mixed <- lme(y ~ t, visits, ~ t | id, method = "ML")
values <- c(fixef(mixed), log(mixed$sigma^2), getVarCov(mixed)[c(1, 2, 4)], logLik(mixed))
write.csv(data.frame(value = values), "lme.csv", row.names = FALSE)
