# Writes r_robust.json, which test_r_robust.py reads. From this folder: Rscript r_robust.R
# Needs robustbase, MASS, sandwich and lmtest.
suppressMessages({library(robustbase); library(MASS); library(sandwich); library(lmtest)})
source("json.R")
set.seed(1)

robust <- function(formula, d) {
  control <- lmrob.control(nResample = 5000, best.r.s = 20, k.max = 5000, max.it = 5000, refine.tol = 1e-12,
                           rel.tol = 1e-12, scale.tol = 1e-14)
  mm <- lmrob(formula, d, control = control)
  huber <- rlm(formula, d, acc = 1e-13, maxit = 5000)
  lts <- ltsReg(formula, d, nsamp = 20000)
  X <- model.matrix(formula, d)[, -1, drop = FALSE]
  mcd <- covMcd(X, nsamp = 20000, use.correction = FALSE)
  # This release's last consistency factor depends on the share of cases kept. Ours is for a share of 0.975.
  inner <- cov.wt(X, mcd$raw.weights)
  factor <- 0.975 / pchisq(qchisq(0.975, ncol(X)), ncol(X) + 2)
  list(
    mm = list(coef = coef(mm), scale = mm$scale, stderr = sqrt(diag(vcov(mm))), robustness = mm$rweights),
    huber = list(coef = coef(huber), scale = huber$s, stderr = summary(huber)$coefficients[, 2], robustness = huber$w),
    lts = list(coef = lts$raw.coefficients),
    distances = list(distances = sqrt(mahalanobis(X, inner$center, inner$cov * factor)))
  )
}

dependent <- function(weights) {
  d <- LifeCycleSavings
  m <- lm(sr ~ pop15 + pop75 + dpi + ddpi, d, weights = weights)
  groups <- floor(sqrt(seq_len(50) * 7 %% 50))
  changes <- t(sapply(sort(unique(groups)), function(g) {
    coef(m) - coef(lm.wfit(model.matrix(m), d$sr, weights * (groups != g)))
  }))
  CR1 <- vcovCL(m, groups, type = "HC1")
  tests <- coeftest(m, CR1, df = nrow(changes) - 1)
  new <- d[1:3, ] + 1
  mean <- predict(m, new, interval = "confidence", level = 0.9, se.fit = TRUE)
  one <- predict(m, new, interval = "prediction", level = 0.9, weights = 1)
  list(
    groups = groups, CR0 = vcovCL(m, groups, type = "HC0", cadjust = FALSE), CR1 = CR1,
    CR3 = crossprod(changes) * (nrow(changes) - 1) / nrow(changes),
    HAC = NeweyWest(m, lag = 4, prewhite = FALSE, adjust = FALSE),
    table = list(stderr = tests[, 2], statistic = tests[, 3], pvalue = tests[, 4], lower = confint(tests)[, 1]),
    influence = list(dfbeta = changes, leverage = tapply(hatvalues(m), groups, sum)),
    predict = list(mean = mean$fit[, 1], stderr = mean$se.fit, lower = mean$fit[, 2], upper = mean$fit[, 3],
                   prediction_lower = one[, 2], prediction_upper = one[, 3])
  )
}

values <- list(
  stackloss = robust(stack.loss ~ ., stackloss), savings = robust(sr ~ ., LifeCycleSavings),
  plain = dependent(rep(1, 50)), weighted = dependent(1 + seq_len(50) %% 4)
)
write_values(values, c("base", "robustbase", "MASS", "sandwich", "lmtest"), "r_robust.json")
