# Writes r_values.json, which test_r_values.py reads. From this folder: Rscript r_values.R
# Needs car, lmtest, sandwich, nortest and MASS.
suppressMessages({library(car); library(lmtest); library(sandwich); library(nortest); library(MASS)})
source("json.R")

d <- LifeCycleSavings[21:50, ]
d$group <- factor(seq_len(30) %% 8)
w <- 1 + seq_len(30) %% 4
m <- lm(sr ~ pop15 + pop75 + dpi + ddpi, d)
mw <- update(m, weights = w)
# Two columns as one term. Their span is that of the first two columns of `m`.
blocks <- lm(sr ~ poly(cbind(pop15, pop75), degree = 1, raw = TRUE) + dpi + ddpi, d)
test <- function(t) list(statistic = t$statistic, pvalue = t$p.value)
last_row <- function(a) list(statistic = a$F[2], pvalue = a$`Pr(>F)`[2], df = a$Df[2], df_denominator = a$Res.Df[2])
ncv <- function(t) list(statistic = t$ChiSquare, pvalue = t$p, df = t$Df)

cases <- function(m) list(
  leverage = hatvalues(m), pearson_residuals = residuals(m, type = "pearson"), standardized_residuals = rstandard(m),
  studentized_residuals = rstudent(m), deleted_residuals = rstandard(m, type = "predictive"),
  deleted_sigma = lm.influence(m)$sigma, cooks_distance = cooks.distance(m), dffits = dffits(m),
  covratio = covratio(m), dfbeta = dfbeta(m), dfbetas = dfbetas(m)
)

with_weights <- function(m) {
  s <- summary(m)
  f <- s$fstatistic
  o <- outlierTest(m, cutoff = Inf, n.max = Inf, order = FALSE)
  list(
    fit = list(coef = coef(m), stderr = coef(s)[, 2], sigma = s$sigma, fitted = fitted(m), residuals = residuals(m)),
    influence = cases(m),
    coefficient_table = list(
      statistic = coef(s)[, 3], pvalue = coef(s)[, 4],
      lower = confint(m, level = 0.9)[, 1], upper = confint(m, level = 0.9)[, 2]
    ),
    goodness_of_fit = list(
      r_squared = s$r.squared, adj_r_squared = s$adj.r.squared, f_statistic = f[1],
      f_pvalue = pf(f[1], f[2], f[3], lower.tail = FALSE), log_likelihood = logLik(m), aic = AIC(m), bic = BIC(m)
    ),
    outlier_test = list(statistic = o$rstudent, pvalue = o$p, pvalue_bonferroni = pmin(1, o$bonf.p)),
    vif = c(NA, vif(m)),
    compare = last_row(anova(update(m, . ~ pop15 + pop75), m)),
    lack_of_fit_test = last_row(anova(m, update(m, . ~ . + group))),
    shapiro_wilk = test(shapiro.test(residuals(m, type = "pearson"))),
    anderson_darling = test(ad.test(residuals(m, type = "pearson"))),
    HC0 = vcovHC(m, "HC0"), HC1 = vcovHC(m, "HC1"), HC2 = vcovHC(m, "HC2"), HC3 = vcovHC(m, "HC3"),
    HC4 = vcovHC(m, "HC4")
  )
}

pdf(NULL)
curvature <- residualPlots(m, plot = FALSE)
a <- anova(blocks)
av <- avPlots(m, intercept = TRUE)
quantiles <- qqnorm(rstudent(m), plot.it = FALSE)
flags <- influence.measures(m)$is.inf
ridge <- lm.ridge(formula(m), d, lambda = 30 * c(0, 0.01, 1))
pca <- prcomp(d[2:5], scale. = TRUE)
smooth <- function(weights) {
  grid <- data.frame(ddpi = seq(min(d$ddpi), max(d$ddpi), length.out = 100))
  list(y = predict(loess(sr ~ ddpi, d, weights, span = 2 / 3, degree = 1, surface = "direct"), grid))
}
powers <- (-30:30) / 10
# MASS::boxcox weights the design but not the response, so the weighted profile is from refits.
refit <- function(power) logLik(lm(bcPower(sr, power) ~ pop15 + pop75 + dpi + ddpi, d, weights = w))

values <- list(
  plain = c(with_weights(m), list(
    curvature_test = list(statistic = c(NA, curvature[1:4, 1]), pvalue = c(NA, curvature[1:4, 2])),
    tukey_test = list(statistic = curvature[5, 1], pvalue = curvature[5, 2]),
    reset_test = test(resettest(m)),
    breusch_pagan = ncv(ncvTest(m)),
    koenker = test(bptest(m, ~ pop15 + dpi, data = d)),
    white_test = test(bptest(m, ~ poly(pop15, pop75, dpi, ddpi, degree = 2), data = d)),
    goldfeld_quandt = test(gqtest(m, order.by = fitted(m))),
    goldfeld_quandt_by_z = test(gqtest(m, order.by = d$ddpi)),
    breusch_godfrey = test(bgtest(m, order = 2)),
    durbin_watson = test(dwtest(m, exact = TRUE, iterations = 100)),
    anova = list(df = a$Df[1:3], sum_sq = a$`Sum Sq`[1:3], statistic = a$`F value`[1:3], pvalue = a$`Pr(>F)`[1:3]),
    gvif = list(gvif = vif(blocks)[, 1], df = vif(blocks)[, 2], adjusted = vif(blocks)[, 3]),
    added_variable = list(x = sapply(av, function(p) p[, 1]), y = sapply(av, function(p) p[, 2])),
    partial_residuals = residuals(m, type = "partial"),
    qq = list(theoretical = sort(quantiles$x), sample = sort(quantiles$y)),
    flag = list(
      dfbetas = flags[, 1:5], dffits = flags[, 6], covratio = flags[, 7], cooks_distance = flags[, 8],
      leverage = flags[, 9]
    ),
    ridge_trace = list(coef = coef(ridge)),
    principal_components = list(eigenvalues = c(pca$sdev^2, NA)),
    loess = smooth(rep(1, 30)),
    boxcox = boxcox(m, lambda = powers, plotit = FALSE)$y
  )),
  weighted = c(with_weights(mw), list(
    breusch_pagan = ncv(ncvTest(mw)),
    correlations = cov.wt(d[2:5], w, cor = TRUE)$cor,
    loess = smooth(w),
    boxcox = sapply(powers, refit) + (powers - 1) * sum(log(d$sr))
  )),
  longley = cases(lm(Employed ~ ., longley)),
  shapiro_wilk = list(pvalue = sapply(3:30, function(n) shapiro.test(d$sr[1:n])$p.value)),
  anderson_darling = list(pvalue = sapply(8:30, function(n) ad.test(d$sr[1:n])$p.value))
)

write_values(values, c("base", "car", "lmtest", "sandwich", "nortest", "MASS"), "r_values.json")
