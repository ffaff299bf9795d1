# Writes r_glm.json, which test_families.py reads. From this folder: Rscript r_glm.R
# Needs MASS, car and sandwich. The data are simulated, and are stored with the values.
suppressMessages({library(MASS); library(car); library(sandwich)})
source("../diagnostics/json.R")
set.seed(1)
n <- 24
d <- data.frame(x = round(runif(n), 2), z = round(runif(n), 2), w = sample(4:9, n, TRUE), o = round(runif(n) / 20, 3))
control <- glm.control(1e-15, 1000)

pinned <- function(family, y) {
  d$y <- y
  fit <- function(formula, family) {
    m <- glm(formula, family, d, w, offset = o, control = control, mustart = rep(mean(y), n))
    glm(formula, family, d, w, offset = o, control = control, start = coef(m)) # weights lag a step behind otherwise
  }
  if (is.character(family)) {
    m <- glm.nb(y ~ x + z + offset(o), d, w, control = glm.control(1e-12, 1000))
    small <- glm.nb(y ~ x + offset(o), d, w, control = glm.control(1e-12, 1000))
    family <- negative.binomial(m$theta)
    more <- list(theta = m$theta, compare = anova(small, m)[2, "Pr(Chi)"])
  } else {
    m <- fit(y ~ x + z, family)
    test <- if (family$family %in% c("binomial", "poisson")) "Chisq" else "F"
    more <- list(compare = rev(anova(fit(y ~ x, family), m, test = test)[2, ])[[1]])
  }
  known <- inherits(m, "negbin") || family$family %in% c("binomial", "poisson")
  square <- function(u) {
    larger <- glm(y ~ x + z + I(u^2), family, d, w, offset = o, control = control, start = c(coef(m), 0))
    (deviance(m) - deviance(larger)) / if (known) 1 else sum(residuals(larger, "pearson")^2) / larger$df.residual
  }
  new <- predict(m, d[1:2, ], type = "response", se.fit = TRUE)
  if (family$family %in% c("binomial", "poisson")) more$studentized_residuals <- rstudent(m)
  c(more, list(
    y = y, coef = coef(m), stderr = coef(summary(m))[, 2], pvalue = coef(summary(m))[, 4], deviance = deviance(m),
    null_deviance = deviance(fit(y ~ 1, family)), aic = AIC(m), leverage = hatvalues(m),
    pearson_residuals = residuals(m, "pearson"), deviance_residuals = residuals(m),
    standardized_residuals = rstandard(m), cooks_distance = cooks.distance(m), hc0 = sqrt(diag(sandwich(m))),
    vif = vif(m), curvature = square(d$x), link = square(m$linear.predictors), mean = new$fit, mean_stderr = new$se.fit
  ))
}

mean <- 0.25 + 0.3 * d$x
share <- rbinom(n, d$w, mean) / d$w
count <- rnbinom(n, 2, mu = 20 * mean)
size <- round(rgamma(n, 8, 8 / (4 * mean)), 2)
values <- list(
  data = as.list(d),
  `binomial logit` = pinned(binomial(), share), `binomial probit` = pinned(binomial("probit"), share),
  `binomial cloglog` = pinned(binomial("cloglog"), share), `binomial log` = pinned(binomial("log"), share),
  `quasibinomial identity` = pinned(quasibinomial("identity"), share),
  `poisson identity` = pinned(poisson("identity"), count), `quasipoisson log` = pinned(quasipoisson(), count),
  `negative_binomial log` = pinned("negative binomial", count), `gamma inverse` = pinned(Gamma(), size),
  `gaussian log` = pinned(gaussian("log"), size)
)
write_values(values, c("base", "MASS", "car", "sandwich"), "r_glm.json")
