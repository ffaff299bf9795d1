# Writes r_cr2.json, which test_cr2.py reads. From this folder: Rscript r_cr2.R
# Needs clubSandwich. The data are simulated, and are stored with the values.
suppressMessages(library(clubSandwich))
source("json.R")
set.seed(1)
n <- 60
d <- data.frame(x = round(rnorm(n), 2), z = round(rexp(n), 2), w = sample(1:4, n, TRUE), firm = rep(1:15, each = 4), year = 1:4)
d$state <- c(1, 1, 1, 1, 1, 2, 2, 2, 3, 3, 4, 5, 6, 7, 8)[d$firm]
d$shift <- sample(6, n, TRUE)
d$y <- round(d$x + rnorm(8)[d$state] + rnorm(n), 2)

pinned <- function(formula, groups, data = d) {
  fit <- lm(formula, data)
  table <- coef_test(fit, "CR2", cluster = groups, coefs = c("x", "z"))
  joint <- Wald_test(fit, constrain_zero(c("x", "z")), "CR2", cluster = groups)
  list(stderr = table$SE, df = table$df_Satt, pvalue = table$p_Satt, joint = c(joint$Fstat, joint$df_denom, joint$p_val))
}

scaled <- with(d, data.frame(y, x, z, one = 1) * sqrt(w))
values <- list(
  data = as.list(d),
  plain = pinned(y ~ x + z, d$state),
  `many groups` = pinned(y ~ x + z, d$firm),
  weighted = pinned(y ~ 0 + one + x + z, d$state, scaled),
  `nested effects` = pinned(y ~ x + z + factor(firm) + factor(year), d$state),
  `split effects` = pinned(y ~ x + z + factor(firm) + factor(year), d$shift)
)
write_values(values, c("base", "clubSandwich"), "r_cr2.json")
