"""Median food expenditure against income, for Engel's (1857) 235 Belgian households."""

import statsmodels.api as sm

from selqr import SELQuantReg

engel = sm.datasets.engel.load_pandas().data
res = SELQuantReg.from_formula("foodexp ~ income", engel, q=0.5).fit()
print(res.summary())

ax = res.conf_region().plot()
ax.set_title("Engel curve at the median")
ax.figure.savefig("engel_region.png", dpi=150)
print("\nSaved the joint confidence region as engel_region.png")
