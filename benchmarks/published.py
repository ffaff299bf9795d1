"""`diagnose` on 20 data sets of R's packages that its rules were not written on. It needs R, to export them.

What is known of each is model-labelled, from its literature, and was written down before the first run. The script
prints that above each report, for a reader to judge.
"""

import io
import subprocess
from typing import NamedTuple

import pandas as pd

import residax as rx


class Case(NamedTuple):
    data: str  # an R expression
    formula: str
    known: str
    family: str | None = None


CASES = [
    Case("cars", "dist ~ speed", "The spread grows with speed. A power or robust errors; no case is wrong."),
    Case("women", "weight ~ height", "A clear curve, which a square mends."),
    Case("pressure", "pressure ~ temperature", "The response needs a logarithm, and then still curves."),
    Case("mtcars", "mpg ~ wt + hp", "A curve, which logarithms or the interaction mend."),
    Case("warpbreaks", "breaks ~ wool + tension", "Overdispersed, and the factors interact.", "poisson"),
    Case("InsectSprays", "count ~ spray", "Counts whose spread grows with the mean: a count model or a root."),
    Case("ToothGrowth", "len ~ supp + dose", "The effect of dose bends, and depends on the supplement."),
    Case("data.frame(level=c(LakeHuron), year=1875:1972)", "level ~ year", "Strong autocorrelation."),
    Case("airquality", "Ozone ~ Solar.R + Wind + Temp", "Gaps; skewed and curved. A logarithm, and then case 117."),
    Case("Orange", "circumference ~ age", "Five trees, measured seven times: the rows depend on Tree."),
    Case("CO2", "uptake ~ conc + Type + Treatment", "Uptake levels off in conc, and the rows come in plants."),
    Case("MASS::Boston", "medv ~ lstat + rm", "Both predictors curve, prices are skewed, and towns lie together."),
    Case("MASS::birthwt", "low ~ age + lwt + smoke + C(race)", "Nothing is wrong.", "binomial"),
    Case("MASS::epil", "y ~ trt + lbase + lage", "Overdispersed, with four rows for each subject.", "poisson"),
    Case("MASS::Insurance", "Claims ~ C(District) + Group + Age + offset(log(Holders))", "It fits.", "poisson"),
    Case("carData::Ornstein", "interlocks ~ assets + nation", "Overdispersed; assets need a logarithm.", "poisson"),
    Case("carData::Leinhardt", "infant ~ income", "Both need logarithms; Saudi Arabia and Libya then stand out."),
    Case("robustbase::salinity", "Y ~ X1 + X2 + X3", "Case 16 is a bad leverage point."),
    Case("robustbase::phosphor", "plant ~ inorg + organic", "Case 17 is an outlier."),
    Case("{data(PetersenCL, package='sandwich'); PetersenCL}", "y ~ x", "Errors must be clustered by firm."),
]


def export(expression: str) -> pd.DataFrame:
    command = ["Rscript", "-e", f"write.csv({expression})"]
    return pd.read_csv(io.BytesIO(subprocess.run(command, capture_output=True, check=True).stdout), index_col=0)


if __name__ == "__main__":
    for case in CASES:
        report = rx.diagnose(case.formula, export(case.data), family=case.family)
        print(f"== {case.data}: {case.known}\n{report}\n", flush=True)
