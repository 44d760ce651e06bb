"""Chen, Christensen and Tamer's trade flows: 46 parameters, and 24,806 pairs of countries."""

import common
import numpy as np
from trade_flows import arrays, loglike, ridge_model, to_ridge, trade_model

PUBLISHED = "estimate 0.314, procedure 2 [0.216, 0.749], procedure 3 [0.242, 0.509]"


def show(label, results, name, calls, quick):
    calls.clear()
    print(f"{label}: log-likelihood {results.llf:.3f}, in {len(calls):,} calls", flush=True)
    if not quick:
        calls.clear()
        pieces = np.round(results.conf_set(name), 3).tolist()
        print(f"    procedure 3 for {name}: {pieces}, in {len(calls):,} calls", flush=True)


def trade(args):
    frame = common.shared("trade_1986.csv")
    points = common.shared("trade_points.csv")
    if frame is None or points is None:
        return
    points = points.set_index("name")
    calls = []
    for name, point in points.items():
        print(f"{name:20}{loglike(point.to_numpy(), arrays(frame)).sum():14.3f}")
    print(f"\nTable 5, for distance: {PUBLISHED}")
    model = trade_model(frame, points.index, calls)
    near = model.fit(procedure=3, start=points["published"])
    show("From the published estimate", near, "m log_distance", calls, args.quick)
    if not args.quick:
        start = to_ridge(points["homoskedastic_max"].to_numpy())
        model = ridge_model(frame, calls)
        best = model.fit(procedure=3, start=dict(zip(model.param_names, start, strict=True)))
        show("From the homoskedastic fit, with p41 = 1 / delta", best, "p41", calls, False)


if __name__ == "__main__":
    common.run_parts(__doc__, trade)
