"""Calibrated projection in the airline game, against the authors' root search with SciPy."""

import warnings

import common
import numpy as np
from airline_game import airline_game
from literal_calibration import root_search

import momineq as mi
from momineq.inference.base import Question
from momineq.methods.kaido_molinari_stoye.calibration import selected_rows
from momineq.numerics.space import ParameterFunction

if __name__ == "__main__":
    common.machine()
    warnings.simplefilter("ignore", mi.MomineqWarning)
    model = airline_game()
    method = model.fit("kms", n_draws=1001, rng=0)._method
    method.prepare()
    point = method.misfit.points[0]
    asked = Question(0.05, subject=ParameterFunction.coordinate(0, 9))
    drawn = method.draws.at(point[None])
    kappa = np.sqrt(np.log(model.nobs))
    offsets, slopes = selected_rows(
        drawn.t[:, 0, 0],
        drawn.deviation[:, 0],
        method._slopes(point),
        method.problem.equality,
        kappa,
        False,
    )
    reach = method.rho * method.scale
    region = method.problem.space
    box = np.c_[np.maximum(region.lower - point, -reach), np.minimum(region.upper - point, reach)]
    theirs, level = common.seconds(lambda: root_search(offsets, slopes[:, 1:], box[1:], 0.05), 1)
    ours, (_, found) = common.seconds(lambda: method.compare(point[None], asked))
    print(f"The levels are {found[0]:.4f} and {level:.4f}.")
    common.report("One critical level", ours, theirs, 100)
    every, _ = common.seconds(lambda: model.fit("kms", n_draws=1001, rng=0).conf_int(), 1)
    common.report("All nine intervals, against one root search", every, theirs, 3, faster=False)
