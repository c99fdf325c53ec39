# Writes pool_inputs.csv and pool.csv: Rubin's rules by mice 3.15 and by mitools. Run it in this folder.
set.seed(1)
m <- 5
inputs <- data.frame(
  parameter = rep(1:6, each = m),
  estimate = round(rnorm(6 * m, rep(c(2, -0.3, 0.05, 1, 0.4, -1), each = m), rep(c(0.01, 0.05, 0.1, 0.3, 1, 0.02), each = m)), 6),
  variance = round(runif(6 * m, 0.01, 0.03), 6)
)
rows <- NULL
for (j in 1:6) for (complete in c(12, 230, Inf)) {
  own <- inputs[inputs$parameter == j, ]
  a <- mice::pool.scalar(own$estimate, own$variance, n = complete + 1, k = 1)
  b <- mitools::MIcombine(as.list(own$estimate), as.list(own$variance))
  if (is.infinite(complete)) a <- list(qbar = b$coefficients, t = c(b$variance), df = b$df, fmi = b$missinfo)
  half <- qt(0.975, a$df) * sqrt(a$t)
  rows <- rbind(rows, data.frame(
    parameter = j, complete = complete, estimate = a$qbar, std_error = sqrt(a$t), df = a$df, fmi = a$fmi,
    p_value = 2 * pt(-abs(a$qbar) / sqrt(a$t), a$df), conf_low = a$qbar - half, conf_high = a$qbar + half
  ))
}
write.csv(inputs, "pool_inputs.csv", row.names = FALSE)
write.csv(rows, "pool.csv", row.names = FALSE)
