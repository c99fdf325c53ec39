# Makes lme4.csv from visits.csv. Run it in this folder.
library(lme4)
visits <- read.csv("visits.csv")
fit <- lmer(y ~ x + t + (1 | id) + (1 | site), visits, REML = FALSE,
            control = lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10)))
parts <- as.data.frame(VarCorr(fit))
values <- c(fixef(fit), se = sqrt(diag(as.matrix(vcov(fit)))), setNames(parts$vcov, parts$grp),
            loglik = as.numeric(logLik(fit)), site = ranef(fit)$site[, 1])
write.csv(data.frame(name = names(values), value = values), "lme4.csv", row.names = FALSE)
