"""Reading a survey's design. Rows that the model does not use still belong to it."""

from collections.abc import Callable, Mapping
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..covariance.survey import Replicated, Stratified
from ..exceptions import InputError, counted, listing
from ..moments.dependence import Correction, Dependence
from ..moments.function import as_numbers
from ..moments.layout import label_rows
from ..numerics.base import Array
from ..support import checks
from .sample import Sample

# The function that builds the dependence, its description, and the number of PSUs or replicates.
Design = tuple[Callable[..., Dependence], str, int]

# The mean of a row's replicate weights may miss its weight by this many standard errors,
_MISMATCH = 5.0
# and by this share besides, which allows for calibration.
_CALIBRATION = 0.05


def read(keywords: Mapping[str, Any], sample: Sample, correction: Correction) -> Design:
    """Read strata and PSUs, or replicate weights."""
    options = {key: value for key, value in keywords.items() if value is not None}
    if (df := options.pop("df", None)) is not None and not (np.isscalar(df) and df == np.inf):
        df = checks.between("df", df, 0)
    scales = options.keys() & {"scale", "rscales"}
    if "replicates" not in options and not scales:
        design, described, units = _stratified(options, sample, correction)
    elif options.keys() - {"use_correction"} - scales != {"replicates"} or not scales:
        raise InputError(
            "Replicate weights need both 'replicates' and 'scale' or 'rscales' in cov_kwds, and "
            "no strata, psu or fpc. With R replicates the scale is (R - 1) / R for the jackknife, "
            "1 / R for balanced half-samples, 4 / R for successive differences and 1 / (R - 1) "
            "for the bootstrap. A stratified jackknife has one for each replicate, which goes in "
            "'rscales'."
        )
    else:
        design, described, units = _replicated(options, sample, correction)
    return partial(design, df=df), described, units


def _codes(values: Any, what: str, sample: Sample) -> tuple[Array, pd.Index]:
    """Code a column's labels on all rows. A row that is not in use may lack one, and gets -1."""
    codes, levels = pd.factorize(sample.labels(values, what), sort=True)
    if gaps := int((codes[sample.rows] < 0).sum()):
        raise InputError(
            f"{what} is missing in {counted(gaps, 'row')} in use. Fill it in, or leave those rows "
            "out with subset."
        )
    return codes, pd.Index(levels)


def _stratified(options: Mapping[str, Any], sample: Sample, correction: Correction) -> Design:
    """Read a design of strata and PSUs. Without `psu`, each row is a PSU of its own."""
    single_psu = checks.choice(
        "single_psu",
        options.get("single_psu", "raise"),
        ("raise", "center", "average", "certainty"),
    )
    stratum = np.zeros(sample.size, dtype=int)
    labels = pd.Index(["the whole sample"])
    if "strata" in options:
        stratum, labels = _codes(options["strata"], "strata", sample)
    if "psu" in options:
        unit = _codes(options["psu"], "psu", sample)[0]
    elif sample.weights.frequency is None:
        unit = np.arange(sample.size)
    else:
        raise InputError("With freq_weights, a survey design must name its psu.")

    # Count each stratum's PSUs over all rows, since a subpopulation keeps the whole design.
    psu, first_rows = label_rows([stratum, unit], sample.size)  # PSUs' labels repeat across strata
    known = (stratum[first_rows] >= 0) & (unit[first_rows] >= 0)
    sampled = np.bincount(stratum[first_rows[known]], minlength=len(labels))
    present, psu_in_use = np.unique(psu[sample.rows], return_inverse=True)
    in_use, stratum_of = np.unique(stratum[first_rows[present]], return_inverse=True)
    fraction = np.zeros(len(labels))
    if "fpc" in options:
        fraction[in_use] = sampled[in_use] / _population(
            options["fpc"], sample, stratum, sampled, labels
        )
    sampled = sampled[in_use]
    fraction = fraction[in_use]
    labels = labels[in_use]

    # Refuse the designs that give no variance.
    if (fraction == 1).all():
        raise InputError(
            "fpc says that every PSU of the population is sampled, so there is no variance."
        )
    if sampled.sum() < 2:
        raise InputError("The survey has only one PSU, so no variance can be estimated.")
    if single_psu == "raise" and (lonely := (sampled == 1) & (fraction < 1)).any():
        raise InputError(
            f"Strata with only one PSU have no variance of their own: {listing(labels[lonely])}. "
            "Join each to a similar stratum; or give it an fpc of 1, if it was sampled with "
            "certainty; or add 'single_psu': 'center' to cov_kwds, which centres it at the mean of "
            "all, and is conservative. 'average' gives it the others' mean variance, and "
            "'certainty' none."
        )
    if single_psu != "center" and ((sampled == 1) | (fraction == 1)).all():
        raise InputError("No stratum has two sampled PSUs, so no variance can be estimated.")
    design = partial(
        Stratified,
        psu=psu_in_use,
        stratum=stratum_of,
        sampled=sampled,
        fraction=fraction,
        single=single_psu,
        correction=correction,
    )
    strata = "1 stratum" if len(sampled) == 1 else f"{len(sampled):,} strata"
    return design, f"{sampled.sum():,} PSUs in {strata}", int(sampled.sum())


def _population(
    fpc: Any, sample: Sample, stratum: Array, sampled: Array, labels: pd.Index
) -> Array:
    """Give the number of PSUs in the population of each stratum that has rows in use."""
    if isinstance(fpc, Real):
        values = np.full(len(sample.rows), float(fpc))
    else:
        values = as_numbers(sample.used(fpc, "fpc"), "fpc")
    if gaps := int(np.isnan(values).sum()):
        raise InputError(f"fpc is missing in {counted(gaps, 'row')} in use.")
    ranges = pd.Series(values).groupby(stratum[sample.rows]).agg(["min", "max"])
    faults = {
        "varies within": ranges["min"] < ranges["max"],
        "is less than the number sampled in": ranges["min"] < sampled[ranges.index],
    }
    for fault, wrong in faults.items():
        if wrong.any():
            raise InputError(
                f"fpc is the number of PSUs in a stratum's population, but it {fault} "
                f"{listing(labels[ranges.index[wrong]])}."
            )
    return ranges["min"].to_numpy()


def _replicated(options: Mapping[str, Any], sample: Sample, correction: Correction) -> Design:
    """Read a design of replicate weights, which are kept as (replicates, rows in use)."""
    columns = options["replicates"]
    scale = checks.between("scale", options.get("scale", 1.0), 0)
    if isinstance(columns, pd.DataFrame):
        columns = [column for _, column in columns.items()]
    elif getattr(columns, "ndim", 1) == 2:
        columns = list(columns.T)
    if not checks.is_list(columns) or len(columns) < 2:
        raise InputError("replicates must list two or more columns of weights.")
    weights = np.array(
        [as_numbers(sample.used(each, "replicates"), "replicates") for each in columns]
    )
    for j, each in enumerate(weights):
        if not np.isfinite(each).all() or each.sum() <= 0:
            fault = (
                "sums to zero or less over" if np.isfinite(each).all() else "is missing in some of"
            )
            name = repr(columns[j]) if isinstance(columns[j], str) else f"number {j + 1}"
            raise InputError(f"The replicate weight {name} {fault} the rows in use.")
    _check_match(weights, sample)
    scales = as_numbers(options.get("rscales", 1.0), "rscales")
    if (
        scales.shape not in ((), (len(weights),))
        or not (scales >= 0).all()
        or not 0 < scales.sum() < np.inf
    ):
        raise InputError(
            f"rscales must have one number, at least 0, for each of the {len(weights):,} "
            "replicates."
        )
    design = partial(Replicated, replicates=weights, scale=scale * scales, correction=correction)
    return design, f"{len(weights):,} replicates", len(weights)


def _check_match(replicates: Array, sample: Sample) -> None:
    """Refuse replicates that do not average to the weights: their spread would be all bias."""
    full_sample_weights = 1.0 if sample.weights.sampling is None else sample.weights.sampling
    ratios = replicates / full_sample_weights
    ratios /= np.median(ratios.mean(axis=0))
    miss = np.abs(ratios.mean(axis=0) - 1)
    error = ratios.std(axis=0) / np.sqrt(len(ratios))
    if np.mean(miss > _MISMATCH * error + _CALIBRATION) > 0.25:
        raise InputError(
            "The replicate weights do not average to the model's weights. Pass the full sample's "
            "weights to the model as `weights`, and if the replicates are multipliers, multiply "
            "them by those."
        )
