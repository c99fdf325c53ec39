# Writes coxph.csv and survfit.csv. Run in this folder.
library(survival)
states <- read.csv("states.csv")
recurrent <- read.csv("recurrent.csv")
entered <- function(event) c("well", head(event, -1))
states$from <- ave(states$event, states$id, FUN = entered)

rows_of <- function(data, name, cause, label) {
  data$status <- data$event == label
  formula <- Surv(start, stop, status) ~ x + dose + strata(site)
  plain <- coxph(formula, data, ties = "breslow")
  robust <- coxph(formula, data, ties = "breslow", weights = w, cluster = id)
  fits <- list(plain = plain, robust = robust)
  do.call(rbind, lapply(names(fits), function(kind) data.frame(
    data = name, kind = kind, cause = cause, term = names(coef(plain)),
    estimate = coef(fits[[kind]]), std_error = sqrt(diag(vcov(fits[[kind]])))
  )))
}
found <- rbind(rows_of(recurrent, "recurrent", "admission", "admission"), rows_of(recurrent, "recurrent", "death", "death"))
for (pair in list(c("well", "ill"), c("well", "death"), c("ill", "well"), c("ill", "death"))) {
  found <- rbind(found, rows_of(states[states$from == pair[1], ], "states", paste(pair, collapse = "->"), pair[2]))
}
write.csv(found, "coxph.csv", row.names = FALSE)

# The chances of the states from time 1 on, for someone who is well or ill then. survfit allows no gaps.
whole <- states[states$id %% 3 != 0, ]
whole$to <- factor(whole$event, c("none", "well", "ill", "death"))
whole$from <- factor(whole$from, c("well", "ill"))
fit <- coxph(Surv(start, stop, to) ~ x, whole, id = id, istate = from, ties = "breslow")
chances <- NULL
for (from in c("well", "ill")) for (x in c(-1, 1)) {
  curve <- survfit(fit, data.frame(x = x), start.time = 1.01, p0 = as.numeric(fit$states == from), stype = 2)
  for (time in c(3, 7)) chances <- rbind(chances, data.frame(
    from = from, x = x, horizon = time, state = curve$states, probability = curve$pstate[max(which(curve$time <= time)), 1, ]
  ))
}
write.csv(chances, "survfit.csv", row.names = FALSE)
