"""A table of four values of M, against moderndid. It needs the extra `peers`."""

import common
import numpy as np
import pandas as pd
from moderndid.didhonest import create_sensitivity_results_rm

import momineq as mi

BOUNDS = [0.5, 1, 1.5, 2]

if __name__ == "__main__":
    common.machine()
    table = pd.read_csv(common.ROOT / "tests" / "data" / "event_study_vat.csv")
    estimates = table["estimate"].to_numpy()
    cov = table.filter(like="cov_").to_numpy()

    def peer(bounds, **options):
        return create_sensitivity_results_rm(
            estimates, cov, 4, 4, m_bar_vec=np.array(bounds), **options
        )

    def own():
        return mi.event_study_bounds(
            estimates, cov, pre=range(4), post=range(4, 8), M=BOUNDS, rng=0
        )

    peer([1.0], grid_points=10)  # compiles its kernels
    theirs, known = common.seconds(lambda: peer(BOUNDS), 1)
    ours, found = common.seconds(own)
    print(
        found.conf_int()
        .assign(peer_lower=np.array(known["lb"]), peer_upper=np.array(known["ub"]))
        .round(4)
    )
    common.report("Four values of M", ours, theirs, 100)
