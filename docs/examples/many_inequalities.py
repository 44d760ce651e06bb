"""Does any of 2,000 trading rules beat a benchmark, with only 250 days to judge by?"""

import numpy as np
import pandas as pd

import momineq as mi

means = np.where(np.arange(2000) < 3, 0.4, -0.1)  # the first three do
excess = pd.DataFrame(np.random.default_rng(0).normal(means, 1, (250, 2000))).add_prefix("rule ")

print(mi.inequality_test(excess, "<=", method="rsw", rng=0))
print(mi.stepdown(excess, "<=", rng=0).query("reject"))
