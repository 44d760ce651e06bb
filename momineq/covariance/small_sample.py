"""The correction for few clusters. What counts is how many stand behind each estimate.

A variance from G effective clusters is biased down by ``(G - 1) / G``, and has ``G - 1`` degrees of
freedom. `moments.estimates` says how a test allows for those.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..exceptions import listing
from ..moments.base import VarianceEstimator
from ..moments.dependence import Dependence
from ..moments.estimates import NormalLimit, df_or_widening
from ..moments.layout import Layout
from ..numerics.base import Array
from ..support.notes import Note
from .effective import EffectiveUnits

FEW_EFFECTIVE = 4.99  # five equal clusters are the fewest at which the correction holds its level
_FEW = 10  # with fewer clusters in all, a warning is given despite the correction
_FEW_UNCORRECTED = 30  # the same, without the default small-sample correction
_MOST_STATEMENTS = 20  # the most statements that the correlation within clusters is estimated from


def few_clusters(count: int, name: str = "clusters", corrected: bool = False) -> list[Note]:
    """Warn if the clusters are few in all."""
    if name == "rows" or count >= (_FEW if corrected else _FEW_UNCORRECTED):
        return []
    return [Note(f"There are only {count} {name}, so tests may reject too often.", warn=True)]


def behind_name(dependence: Dependence) -> str:
    """Name the units that `EffectiveUnits` counts."""
    if not dependence.clusters:
        return "rows"
    return "PSUs" if dependence.by_design else dependence.unit_name


def design_notes(dependence: Dependence) -> list[Note]:
    """Say what correction is made, and warn if the clusters are few in all."""
    name = dependence.unit_name
    corrected = dependence.correction is True
    notes = few_clusters(dependence.units, name, corrected)
    if corrected and name != "rows":
        notes.append(
            Note(
                f"Tests allow for the effective number of {name} behind each estimate.", minor=True
            )
        )
    elif dependence.correction == "standard":
        notes.append(Note("Variances have the standard small-sample factors.", minor=True))
    return notes


def takes_cell_means(vce: VarianceEstimator, layout: Layout) -> bool:
    """Say whether the correction centres conditional moments in their cells.

    With few clusters in a cell, the noise in its share would otherwise leave every value accepted.
    A centred cell that lies inside one cluster has no variance and is left out, so at least one
    cell must span several clusters.
    """
    clusters = vce.dependence.clusters
    if vce.dependence.correction is not True or not clusters:
        return False
    cells = (layout.member[cell][layout.row_of] for cell in np.unique(layout.cell))
    return any(all(np.ptp(each[rows]) > 0 for each in clusters) for rows in cells)


def corrected(
    vce: VarianceEstimator,
    layout: Layout,
    fitted: int,
    takes_df: bool,
    residuals: Callable[[], Array],
) -> tuple[VarianceEstimator, list[Note]]:
    """Scale each cell's scores, and warn of cells that rest on few clusters.

    `fitted` counts the parameters. With `takes_df` the test itself allows for the degrees of
    freedom of the whole sample, and only a cell's further shortfall widens its errors. `residuals`
    gives the statements at some parameter value, less what the instruments explain.
    """
    dependence = vce.dependence
    notes = design_notes(vce.dependence)
    if isinstance(dependence, NormalLimit) and np.isfinite(df := dependence.df(2)):
        df, wider = df_or_widening(np.full(len(layout.member), df), df, takes_df)
        return replace(vce, scale=wider, widened=wider, df=df), notes
    unweighted_rows = dependence.unit_name == "rows" and layout.weights is None
    if unweighted_rows and dependence.correction != "standard" and np.isinf(dependence.df(2)):
        return vce, notes
    values = residuals() if dependence.clusters else np.zeros((0, len(layout.counts)))
    values = values - (values @ layout.mass)[:, None] / layout.nobs
    effective = EffectiveUnits(
        dependence.clusters, layout.rows, values[:_MOST_STATEMENTS, layout.row_of]
    )
    weights = np.ones(1) if layout.rows.sampling is None else layout.rows.sampling
    # A mean in an event rests on the event's clusters alone.
    overall = min([effective.overall, *(effective(weights * rows) for rows in layout.events)])
    fewest = min((effective(weights * rows, False) for rows in layout.events), default=np.inf)
    if fewest < FEW_EFFECTIVE:
        text = (
            f"The condition in E[... | condition] covers only {fewest:.1f} effective "
            f"{behind_name(dependence)}, so tests may reject too often."
        )
        notes.append(Note(text, warn=True))
    # Each cell's effective units, without and with the correlation in a cluster.
    uncorrelated, by_cell = np.array(
        [
            [effective(weights * rows[layout.row_of], correlated) for correlated in (False, True)]
            for rows in layout.member
        ]
    ).T
    if (thin := uncorrelated[layout.cell] < FEW_EFFECTIVE).any():
        text = (
            f"Moments that rest on fewer than 5 effective {behind_name(dependence)} (down to "
            f"{uncorrelated[layout.cell].min():.1f}), so that tests may reject too often: "
            f"{listing(layout.names[thin], 4)}."
        )
        notes.append(Note(text, warn=True))
    # A variance that is not centred in its cell grows with the violation, which is caution enough.
    behind = (
        np.minimum(by_cell, overall if layout.events else np.inf)
        if vce.centres_in_cells
        else np.full(len(by_cell), overall)
    )
    in_cells = np.array([dependence.df(each) for each in behind])
    df, wider = df_or_widening(in_cells, dependence.df(overall), takes_df)
    factors = np.array([dependence.factor(each, overall, fitted, False) for each in behind])
    return replace(vce, scale=np.sqrt(factors) * wider, widened=wider, df=df), notes
