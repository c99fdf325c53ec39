# Writes pool_tests.csv from pool_inputs.csv. Run it in this folder.
m <- 5
inputs <- read.csv("pool_inputs.csv")
# D1 and D2 of k parameters from the third on, whose errors are correlated at 0.3, by mitml, to which mice::D1 hands its fits.
tests <- NULL
for (k in c(1, 2, 4)) for (complete in c(40, 230, Inf)) {
  if (k == 1 && is.finite(complete) || k == 4 && complete == 40) next  # Reiter's degrees of freedom are not defined
  q <- matrix(inputs$estimate, 6, byrow = TRUE)[2 + 1:k, , drop = FALSE]
  s <- sqrt(matrix(inputs$variance, 6, byrow = TRUE))[2 + 1:k, , drop = FALSE]
  u <- array(sapply(1:m, function(i) outer(s[, i], s[, i]) * (0.3 + 0.7 * diag(k))), c(k, k, m))
  rownames(q) <- paste0("p", 1:k)
  dimnames(u) <- list(rownames(q), rownames(q), NULL)
  test <- function(...) mitml::testConstraints(qhat = q, uhat = u, constraints = rownames(q), ...)$test
  one <- if (is.finite(complete)) test(df.com = complete) else test()
  tests <- rbind(tests, data.frame(k = k, complete = complete, statistic = one[1], df_denominator = one[3],
                                   p_value = one[4], riv = one[5], d2 = test(method = "D2")[4]))
}
write.csv(tests, "pool_tests.csv", row.names = FALSE)
