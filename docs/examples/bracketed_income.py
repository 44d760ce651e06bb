"""The top income bracket is open, so the answer depends on the cap that is put on it."""

import momineq as mi

data = mi.datasets.anes_income.load_pandas().data
caps, fits = [125, 250, 500], []
for cap in caps:
    capped = data.assign(income_hi=data["income_hi"].clip(upper=cap))
    model = mi.MomentInequalityModel.from_formula(
        "interval(income_lo, income_hi) ~ college + young + senior", capped
    )
    fits.append(model.fit())

# Only the lower caps show that graduates earn more.
print(mi.summary_col(fits, [f"Cap {cap}" for cap in caps], title="Income in $1,000"))
