# Writes r_breaks.json, which test_stability.py reads. From this folder: Rscript r_breaks.R
# recresid updates an inverse, which loses digits on years. So they are centred here, and not in the test.
suppressMessages(library(strucchange))
source("json.R")

values_of <- function(formula, data, trim) {
  chow <- Fstats(formula, data = data, from = trim)
  list(
    residuals = recresid(lm(formula, data)), statistic = max(chow$Fstats), case = chow$breakpoint,
    pvalue = sctest(chow)$p.value
  )
}
nile <- data.frame(flow = as.numeric(Nile), year = 1871:1970 - 1920)
values <- list(
  nile = values_of(flow ~ year, nile, 0.15),
  savings = values_of(sr ~ pop15 + pop75 + dpi + ddpi, LifeCycleSavings, 0.15),
  trimmed = values_of(sr ~ pop15 + pop75 + dpi + ddpi, LifeCycleSavings, 0.3)
)
write_values(values, c("base", "strucchange"), "r_breaks.json")
