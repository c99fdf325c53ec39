# Rscript peers.R JMMLSM|jmcs FOLDER prints the seconds that FastJM takes, at its defaults, on the folder's two tables.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(FastJM))
visits <- read.csv(file.path(arguments[2], "visits.csv"))
subjects <- read.csv(file.path(arguments[2], "subjects.csv"))
mean <- y ~ x1 + x2 + x3 + time
hazard <- Surv(event_time, cause) ~ x1 + x2 + x3
seconds <- system.time(
  fit <- if (arguments[1] == "jmcs") {
    jmcs(ydata = visits, cdata = subjects, long.formula = mean, surv.formula = hazard, random = ~ 1 | id)
  } else {
    JMMLSM(cdata = subjects, ydata = visits, long.formula = mean, surv.formula = hazard,
           variance.formula = ~ x1 + x2 + x3 + time, random = ~ 1 | id)
  }
)
stopifnot(all(is.finite(fit$sebeta)))
cat("\n", seconds[["elapsed"]], "\n")
