"""How does income vary with education and age, when it is reported only in brackets?"""

import momineq as mi

data = mi.datasets.anes_income.load_pandas().data
data["income_hi"] = data["income_hi"].clip(upper=250)  # the top bracket is open: state the cap
model = mi.MomentInequalityModel.from_formula(
    "interval(income_lo, income_hi) ~ college + young + senior", data
)
results = model.fit(method="rcc")
print(results.summary())
