# The doubly robust effect with a band, by riskRegression. Arguments: a CSV file, then the times.
# Prints the CPU seconds, the most megabytes that R held, and the estimates.
suppressMessages({ library(survival); library(riskRegression) })
arguments <- commandArgs(trailingOnly = TRUE)
d <- read.csv(arguments[1])
d$treatment <- factor(d$treatment)
invisible(gc(reset = TRUE))
used <- system.time({
  outcome <- coxph(Surv(time, event) ~ strata(treatment) + x0 + x1 + x2 + x3 + x4, d, x = TRUE)
  censoring <- coxph(Surv(time, event == 0) ~ strata(treatment), d, x = TRUE)
  score <- glm(treatment ~ x0 + x1 + x2 + x3 + x4, binomial, d)
  fit <- ate(outcome, treatment = score, censor = censoring, data = d,
             times = as.numeric(arguments[-1]), estimator = "AIPTW", se = TRUE, band = TRUE,
             known.nuisance = TRUE, verbose = FALSE)
})
memory <- gc()
cat(used[["user.self"]] + used[["sys.self"]], sum(memory[, ncol(memory)]), fit$diffRisk$estimate, "\n")
