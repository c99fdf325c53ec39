# Writes tied.csv and the answers in tied.json. Run `Rscript tied.R` in this folder.
suppressMessages({library(survival); library(prodlim); library(riskRegression); library(pec); library(jsonlite)})

# Whole-number times and risks in tenths: events tie with each other, with censorings and with the horizons.
set.seed(1)
n <- 300
x <- rnorm(n)
latent <- ceiling(cbind(runif(n, 0, 12), rexp(n, 0.1 * exp(x)), rexp(n, 0.07 * exp(-x / 2))))
d <- data.frame(id = 1:n, exit = apply(latent, 1, min), cause = max.col(-latent, "random") - 1)
d$entry <- floor(runif(n) * d$exit * rbinom(n, 1, 0.5))
d$weight <- sample(c(0.5, 1, 3), n, TRUE)
d$arm <- sample(c("a", "b"), n, TRUE)
d$sharp <- round(plogis(x - 1 + rnorm(n, 0, 0.5)), 1)
d$blunt <- round(plogis(x / 3 - 1 + rnorm(n, 0, 0.7)), 1)
write.csv(d, "tied.csv", row.names = FALSE, quote = FALSE)

metrics <- contrasts <- NULL
for (landmark in c(0, 2)) for (horizon in c(3, 5, 8)) for (cause in 1:2) {
  s <- d[d$exit > landmark, ]
  s$time <- s$exit
  # The cause of interest is recoded as 1: with `cause = 2`, this Score gives the right AUC but a wrong standard error.
  s$status <- ifelse(s$cause == 0, 0, ifelse(s$cause == cause, 1, 2))
  key <- data.frame(landmark, horizon, cause)
  score <- Score(list(sharp = s$sharp, blunt = s$blunt), Hist(time, status) ~ 1, data = s[c("time", "status")],
                 times = horizon, cause = 1, cens.model = "km", null.model = FALSE)
  concordance <- pec::cindex(list(sharp = matrix(s$sharp)), Hist(time, status) ~ 1, data = s, eval.times = horizon,
                             cause = 1, cens.model = "marginal", verbose = FALSE)$AppCindex$sharp
  metrics <- rbind(metrics, cbind(key, metric = c("auc", "brier", "c_index"),
    value = c(score$AUC$score$AUC[1], score$Brier$score$Brier[1], concordance),
    std_error = c(score$AUC$score$se[1], score$Brier$score$se[1], NA)))
  both <- rbind(score$AUC$contrasts, score$Brier$contrasts, use.names = FALSE)  # blunt less sharp
  contrasts <- rbind(contrasts, cbind(key, metric = c("auc", "brier"), difference = both$delta.AUC,
    std_error = both$se, p_value = both$p, conf_low = both$lower, conf_high = both$upper))
}

curves <- NULL
for (arm in c("a", "b")) for (weighted in c(FALSE, TRUE)) {
  s <- d[d$arm == arm, ]
  fit <- survfit(Surv(entry, exit, factor(cause)) ~ 1, data = s, id = id, weights = if (weighted) weight else rep(1, nrow(s)))
  for (cause in 1:2) curves <- rbind(curves, data.frame(arm, weighted, cause, time = fit$time,
    incidence = fit$pstate[, cause + 1], std_error = fit$std.err[, cause + 1]))
}

packages <- c("survival", "prodlim", "riskRegression", "pec")
versions <- c(R = as.character(getRversion()), sapply(packages, function(p) as.character(packageVersion(p))))
write_json(list(versions = as.list(versions), metrics = metrics, contrasts = contrasts, curves = curves), "tied.json",
           dataframe = "columns", digits = 10, na = "null", auto_unbox = TRUE, pretty = TRUE)
