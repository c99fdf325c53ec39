# Rscript zph.R writes what survival's cox.zph makes of the cohort of tests/estimation/data.
library(survival)
rows <- read.csv("../../../estimation/data/cox_subjects.csv")
last <- rows[!duplicated(rows$id, fromLast = TRUE), ]
control <- coxph.control(eps = 1e-12, toler.chol = 1e-13, iter.max = 50)
found <- do.call(rbind, lapply(1:2, function(k) {
  stratified <- Surv(entry, exit, cause == k) ~ x + drug + strata(site)
  fits <- list(
    stratified = coxph(stratified, rows, ties = "breslow", control = control),
    weighted = coxph(stratified, rows, ties = "breslow", control = control, weights = w, robust = FALSE),
    factor = coxph(Surv(exit, cause == k) ~ x * drug + site, last, ties = "breslow", control = control)
  )
  do.call(rbind, lapply(names(fits), function(name) {
    # cox.zph leaves the weights out of its Kaplan-Meier curve, so the weighted curve is given to it.
    curve <- survfit(Surv(entry, exit, cause == k) ~ 1, rows, weights = w, robust = FALSE)
    before <- function(time) 1 - c(1, curve$surv)[findInterval(time, curve$time, left.open = TRUE) + 1]
    table <- cox.zph(fits[[name]], transform = if (name == "weighted") before else "km")$table
    data.frame(fit = name, cause = k, term = rownames(table), statistic = table[, 1], df = table[, 2], p_value = table[, 3])
  }))
}))
write.csv(found, "zph.csv", row.names = FALSE, quote = FALSE)
