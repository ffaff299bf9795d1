# Writes r_formulas.json, which test_formula_meanings.py reads. From this folder: Rscript r_formulas.R
# The data are simulated, and are stored with the values. A factor is stored as positions in `letters`.
library(splines)
source("../diagnostics/json.R")
set.seed(1)
n <- 18
d <- data.frame(
  y = round(rnorm(n), 2), x = round(runif(n, 0.5, 6), 2), z = round(rnorm(n), 2), w = round(runif(n, 1, 5), 2),
  k = rep_len(0:4, n), f = runif(n) < 0.5, b = runif(n) < 0.5, g = rep_len(1:3, n), h = rep(1:2, each = n / 2)
)
d$w[c(2, 5, 9, 14)] <- NA
d$b[c(3, 5, 10, 16)] <- NA
stored <- as.list(d)
d$g <- letters[d$g]
d$h <- letters[d$h]

expressions <- c(
  # Precedence
  "f & 2 < k", "f & 2 == k", "x > 2 | z > 0 & f", "!f & x > 2", "!k == 2", "!k %in% 1:2", "x * !f", "k + !f + k",
  "f == !b", "!!k", "-x^2", "2^-k", "2^k^0.5", "-k %% 3", "x * k %% 2", "(x * k) %% 2", "x / 2 %/% 0.3", "k^2 %% 3",
  "x - k %in% 1:2", "2 * k %in% 1:2", "(2 * k) %in% 1:2", "k %% 2 %in% 0", "-k %in% -2:0", "!(f & b)", "(f | b) == f",
  # Ranges and vectors
  "k %in% 3:1", "k %in% 1:2^2", "k %in% (2 * 1:2)", "k %in% (1:2 + 2)", "k %in% (c(1, 2) * 2)", "k %in% min(k):2",
  "(k + 0.5) %in% 0.5:2.7", "18:1", "x * 1:18", "k %in% 1L:2L", "as.numeric(factor(k, levels=4:0))",
  # Gaps
  "b & f", "b | f", "!b", "w > 3 & z > 0", "w > 3 | b", "!is.na(w) & w > 3", "w & k", "b + b", "x > NA | f", "w^k",
  "b %in% TRUE", "w %in% c(NA, 1)", "ifelse(f, w, 0)", "ifelse(b, x, z)", "ifelse(w, 1, 0)", "ifelse(f, x, NA)",
  "ifelse(f, g, NA) == 'a'",
  # Named arguments
  "pmax(w, 3)", "pmax(w, 3, na.rm=TRUE)", "pmin(w, b, na.rm=T)", "pmin(w, x, na.rm=FALSE)", "w - mean(w, na.rm=TRUE)",
  "w / max(w, na.rm=TRUE)", "x / sum(w, x, na.rm=TRUE)", "ifelse(no=x, yes=z, test=f)", "log(x, base=2)",
  "round(k / 10 + 0.05, digits=1)", "as.numeric(relevel(factor(g), ref=2))",
  # Kinds of value
  "k == '2'", "factor(k) == '3'", "k %in% c('1', '4')", "exp(f)", "k^30 > 1e17", "-f", "k & (k - 1)"
)
formulas <- c(
  "x %in% g", "g + x %in% g", "(x + z) %in% g", "x %in% (g + h)", "z * x %in% g", "g / x %in% h", "x:z %in% g",
  "(x - 1)", "(x - 1) + z", "z + (0 + x)", "(x - 1) * z", "(x + z - 1)^2", "g / (x - 1)", "x - 1 + 1", "0 + (1 + x)",
  "x + z - (z - 1) - 1", "0 + x - (z - 1)", "x - (1 + z)", "x - 0", "-1 + x", "x + -1", "x + z + -x",
  "(g + h) / x", "g / (x + z)", "g / h / x", "(x + z + g)^2 - z:g", "(x + z + k)^20", "x:z^2", "g * h - g", "y + x",
  ". - w - f - b", "bs(x, knots=c(4, 2))", "poly(x, 2):h", "ns(x, knots=3) + log (x)"
)
# Any basis of a span gives the same fitted values, so these stand for the span.
fitted <- function(X) list(intercept = "(Intercept)" %in% colnames(X), fitted = qr.fitted(qr(X), d$y))
complete <- function(right) {
  frame <- model.frame(as.formula(paste("y ~", right)), d, na.action = na.pass)
  suppressWarnings(model.matrix(attr(frame, "terms"), frame))
}
values <- list(
  data = stored,
  expressions = sapply(expressions, function(text) eval(str2lang(text), d), simplify = FALSE),
  formulas = sapply(formulas, function(right) fitted(complete(right)), simplify = FALSE)
)
write_values(values, c("base", "splines"), "r_formulas.json")
