"""A regression as a best linear predictor, and the rule that chooses between the two estimands."""

from __future__ import annotations

import numpy as np

from ..data.cells import Cells
from ..exceptions import InputError, counted, listing
from ..formula.regression.design import Evaluator
from ..formula.regression.reading import ABSORBED, COLLINEAR, Regression, absorbing
from ..numerics.solvers.qr import independent, orthonormal, qr_factor
from .best_linear import FirstStage, Predictor
from .conditional_mean import cell_means

_IRRELEVANT = 1e-9  # a first-stage fit that adds a smaller share of its regressor adds nothing
_REPEATED = 1e-9  # an instrument that adds a smaller share of its length repeats the others
_MOST_LOSS = 2.0  # times a coefficient's variance that the cells may cost


def predictor_of(
    regression: Regression, evaluator: Evaluator, most_numbers: float = np.inf
) -> Predictor:
    """Set up OLS, or 2SLS on the terms after ``|`` and the exogenous regressors."""
    ends, design, rows = regression.ends, regression.design, regression.rows
    effects, exogenous = regression.effects, regression.exogenous
    if exogenous.all():
        return Predictor(ends, design.values, regression.factor, rows, effects=effects)

    listed = evaluator.design(regression.pieces[3], most_numbers)
    if effects:
        listed, spreads = absorbing(listed, rows, effects)
    new = [j for j, name in enumerate(listed.names) if name not in design.names]
    columns = np.vstack([design.values[exogenous], listed.values[new]])
    own, factor = int(exogenous.sum()), qr_factor(columns, rows.shares)
    lengths = np.linalg.norm(factor, axis=0)
    lengths[:own] *= COLLINEAR / ABSORBED  # these are known to be independent
    if effects:
        lengths[own:] = spreads[new]
    chosen = independent(factor, lengths, ABSORBED if effects else _REPEATED)
    endogenous = listing(np.array(design.names)[~exogenous])
    if len(chosen) < len(exogenous):
        raise InputError(
            f"2SLS needs an instrument for each of {endogenous}, but the formula has "
            f"{counted(len(chosen) - own, 'excluded instrument')}. List the exogenous "
            "regressors after | too. For fixed effects, use absorb."
        )
    columns = columns[chosen]
    basis = orthonormal(columns, qr_factor(columns, rows.shares))
    loadings = np.array([basis @ (column * rows.shares) for column in design.values]).T
    fitted = np.asarray(np.linalg.qr(loadings, mode="r"))
    if (np.abs(np.diag(fitted)) <= _IRRELEVANT * np.abs(np.diag(regression.factor))).any():
        raise InputError(
            f"The instruments explain nothing of {endogenous} beyond the other regressors, so "
            "2SLS does not exist. Use estimand='conditional_mean'."
        )
    stage = FirstStage(basis, loadings, exogenous)
    return Predictor(ends, design.values, fitted, rows, stage, effects)


def against_cells(regression: Regression, grid: Cells | None, predictor: Predictor) -> str | None:
    """Say why the cells would serve badly, if they would. The outcome's values play no part."""
    if grid is None or len(grid.partitions) > 1:
        return "joint cells cannot be formed"
    # In the regressors' orthonormal basis, the variance from the cells' means is 1 / sizes^2.
    inverse = predictor.inverse
    _, sizes, directions = np.linalg.svd(
        cell_means(regression, grid) @ inverse, full_matrices=False
    )
    if len(sizes) < len(inverse) or sizes.min() < _IRRELEVANT:
        return "the cells cannot tell the regressors apart"
    from_cells = np.square(inverse @ directions.T / sizes).sum(axis=1)
    if (from_cells > _MOST_LOSS * np.square(inverse).sum(axis=1)).any():
        return "the cells would more than double a coefficient's variance"
    low, high = ("".join(piece.split()) for piece in regression.pieces[:2])
    if low == high and grid.binned:
        return "the outcome is exact, and the cells would join distinct values"
    return None
