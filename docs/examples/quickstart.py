"""Analyse a simulated matched experiment, and compare with fixed-effects OLS."""

import pandas as pd
import statsmodels.formula.api as smf

import mtdesign as mt

# 120 blocks of four simulated firms: two controls, one cash grant, one in kind.
firms = mt.datasets.matched_tuples()

model = mt.MatchedTuplesModel.from_formula(
    "profit ~ arm + block(quad)", firms, control="none"
)
results = model.fit("exact-small")
print(results.summary())

# The usual regression gives the same estimates, but other standard errors.
firms["arm"] = pd.Categorical(firms["arm"], ["none", "cash", "in_kind"])
ols = smf.ols("profit ~ arm + C(quad)", firms).fit(cov_type="HC1")
terms = results.params.index
table = pd.DataFrame(
    {
        "coef": results.params,
        "OLS coef": ols.params[terms],
        "exact std err": results.bse,
        "OLS std err": ols.bse[terms],
        "OLS / exact": ols.bse[terms] / results.bse,
    }
)
print("\nAgainst statsmodels OLS with block fixed effects and HC1 errors:")
print(table.round(4).to_string())
