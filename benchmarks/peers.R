# Rscript peers.R FastJM|FlexVarJM FOLDER fits the folder's two tables with that package, at its defaults.
# It prints the seconds taken, and writes FlexVarJM's estimates to the folder.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(arguments[1], character.only = TRUE))
visits <- read.csv(file.path(arguments[2], "visits.csv"))
subjects <- read.csv(file.path(arguments[2], "subjects.csv"))

with_fastjm <- function() {
  fit <- JMMLSM(cdata = subjects, ydata = visits, long.formula = y ~ x1 + x2 + x3 + time,
                surv.formula = Surv(event_time, cause) ~ x1 + x2 + x3,
                variance.formula = ~ x1 + x2 + x3 + time, random = ~ 1 | id)
  stopifnot(all(is.finite(fit$sebeta)))
}

with_flexvarjm <- function() {
  rows <- merge(visits, subjects)
  rows <- transform(rows[order(rows$id, rows$time), ], id = id + 1)
  both <- c("current value", "variability")
  fit <- lsjm(formFixed = y ~ x + time, formRandom = ~ 1, formGroup = ~ id, timeVar = "time", data.long = rows,
              formFixedVar = ~ x + time, formRandomVar = ~ 1, correlated_re = TRUE,
              formSurv = Surv(exit, cause == 1) ~ x, sharedtype = both, hazard_baseline = "Splines")
  terms <- fit$control$names_param
  write.csv(cbind(term = terms, fit$table.res[seq_along(terms), ]), file.path(arguments[2], "estimates.csv"))
}

seconds <- system.time(if (arguments[1] == "FastJM") with_fastjm() else with_flexvarjm())
cat("\n", seconds[["elapsed"]], "\n")
