# Writes r_firth.json, which test_firth.py reads. From this folder: Rscript r_firth.R
# Needs brglm2 and sandwich. The data are simulated, and are stored with the values.
suppressMessages({library(brglm2); library(sandwich)})
source("../diagnostics/json.R")
set.seed(1)
n <- 24
d <- data.frame(x = round(runif(n), 2), z = rep(c(0, 0, 0, 1), 6), w = sample(1:4, n, TRUE), o = round(runif(n) / 5, 3))

# No case with z = 1 has an event.
pinned <- function(family, y) {
  d$y <- y * (1 - d$z)
  fit <- glm(y ~ x + z + offset(o), family, d, weights = w, method = "brglmFit", type = "AS_mean", epsilon = 1e-13, maxit = 1000)
  list(
    y = d$y, coef = coef(fit), stderr = sqrt(diag(vcov(fit))), deviance = deviance(fit), aic = AIC(fit),
    leverage = hatvalues(fit), pearson_residuals = residuals(fit, "pearson"), standardized_residuals = rstandard(fit),
    cooks_distance = cooks.distance(fit), HC0 = sqrt(diag(vcovHC(fit, "HC0")))
  )
}

values <- list(
  data = as.list(d),
  binomial = pinned(binomial(), rbinom(n, d$w, plogis(2 * d$x - 1)) / d$w),
  poisson = pinned(poisson(), rpois(n, exp(d$x)))
)
write_values(values, c("base", "brglm2", "sandwich"), "r_firth.json")
