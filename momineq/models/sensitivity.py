"""How far an assumption can be relaxed before a finding fails, for any model."""

from collections.abc import Callable
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any

import numpy as np
import scipy

from ..exceptions import InputError, suggest
from ..report.notes import interval_notes, printed
from ..report.record import Interval, Record, Row
from ..report.recorded import Parts
from ..results.event_study import EventStudyResults, Study
from ..support import checks
from ..support.notes import one_question
from ..support.unchanged import changed

# Each fit computes only its identified set and its confidence set.
_INTERVALS_ONLY = Parts(tests=False, corrected=False, specification=False)
_PRECISION = 1e-5  # of the breakdown value, as a share of the gap between two given values


def sensitivity(
    build: Callable[[Any], Any],
    values: Any,
    *,
    param: str,
    null: float = 0,
    label: str | None = None,
    **fit_options: Any,
) -> EventStudyResults:
    """Give a parameter's interval under assumptions of several strengths, and its breakdown value.

    Parameters
    ----------
    build : callable
        ``build(value)`` returns a model under an assumption of that strength. A larger value should
        assume less. It is also called between the given values, to refine the breakdown value.
    values : list of float
        The strengths to try.
    param : str
        The parameter's name.
    null : float, default 0
        The breakdown value is the least whose interval holds this.
    label : str, optional
        The name of the values, for tables and plots.
    **fit_options
        Passed to each model's ``fit``, such as `method` and `cov_type`. All fits share one seed.

    Returns
    -------
    EventStudyResults

    Examples
    --------
    >>> import momineq as mi
    >>> def build(bias):
    ...     return mi.MomentInequalityModel.from_estimates(
    ...         f"b - {bias} <= effect <= b + {bias}", {"b": 2.0}, [[0.04]],
    ...         bounds={"effect": (-9, 9)})
    >>> round(mi.sensitivity(build, [0.5, 1, 2], param="effect", label="bias").breakdown, 2)
    1.67
    """
    if not callable(build):
        raise InputError("build must be a function that takes a value and returns a model.")
    strengths = list(values) if np.iterable(values) and not isinstance(values, str) else [values]
    for each in strengths or [values]:
        if isinstance(each, bool) or not isinstance(each, Real) or not np.isfinite(float(each)):
            raise InputError(f"values must be finite numbers, not {each!r}.")
    strengths = list(dict.fromkeys(strengths))
    label = "value" if label is None else str(label)
    options = {**fit_options, "rng": checks.fix_seed(fit_options.get("rng"))}
    curve = Curve(build, strengths, param, checks.between("null", null, -np.inf), options)

    # Fit the model at each strength, and gather the fits' notes.
    with one_question() as raised:
        records = [curve.record(value) for value in strengths]
    warned = {note.text for note in raised if note.warn}
    names = [f"{value:.6g}" for value in map(float, strengths)]
    notes, warnings = _notes_and_warnings(records, names, label, warned)

    # A `Study` with no restriction, periods or ordinary estimate is a plain sensitivity curve.
    first = records[0]
    study = Study(
        restriction="",
        method=first.method,
        target=param,
        periods=(0, 0),
        alpha=first.alpha,
        seed=options["rng"],
        n_draws=first.n_draws,
        ordinary=(np.nan, np.nan, np.nan),
        bounds=list(map(float, strengths)),
        identified=[each.rows[0].identified for each in records],
        pieces=[each.rows[0].pieces for each in records],
        warnings=tuple(warnings),
        notes=tuple(notes),
        facts=(("Covariance", first.heading.covariance or ""),),
        nobs=first.heading.nobs,
        label=label,
        null=curve.null,
    )
    return EventStudyResults(study, curve.sets, curve.breakdown)


@dataclass
class Curve:
    """A parameter's interval as a function of the assumption's strength.

    The fits at the user's `values` are kept in `fits`. Those at other values are not.
    """

    build: Callable[[Any], Any]
    values: list[Any]
    param: str
    null: float
    options: dict[str, Any]
    fits: dict[Any, Any] = field(default_factory=dict)

    def record(self, value: Any, alpha: float | None = None) -> Record:
        """Give the parameter's set and interval under one value."""
        fit = self.fits[value] if value in self.fits else self._fit(value)
        names = fit.param_names
        if not isinstance(self.param, str) or self.param not in names:
            raise InputError(
                f"param is {self.param!r}, but the parameters are "
                f"{names}.{suggest(self.param, names)}"
            )
        if value in self.values:
            self.fits[value] = fit
        return fit._record(alpha, [self.param], _INTERVALS_ONLY)

    def _fit(self, value: Any) -> Any:
        """Build and fit the model at one strength."""
        try:
            model = self.build(value)
        except Exception as error:
            error.add_note(f"Raised by the function `build` at {value!r}.")
            raise
        if not hasattr(model, "fit"):
            raise InputError(f"build must return a model, not {type(model).__name__}.")
        return model.fit(**self.options)

    def _require_same_model(self, value: Any) -> None:
        """Refuse to go on if `build` now gives another interval, as when it reads a global."""
        before = np.ravel(self.record(value).rows[0].pieces)
        now = np.ravel(self._fit(value)._record(None, [self.param], _INTERVALS_ONLY).rows[0].pieces)
        if before.shape != now.shape or not np.allclose(now, before, rtol=1e-6, atol=0):
            raise changed("The function `build`")

    def sets(self, alpha: float) -> list[list[Interval]]:
        """Give the confidence sets at another level."""
        with one_question():
            return [self.record(value, alpha).rows[0].pieces for value in self.values]

    def _distance(self, value: Any) -> float:
        """Give the distance from the null to the interval, or a negative number if it is inside.

        The root finder needs a finite value that is never zero, so the distance is clipped. An
        empty interval counts as very far away.
        """
        lower, upper = Row.hull(self.record(value).rows[0].pieces)
        distance = np.nan_to_num(max(lower - self.null, self.null - upper), nan=np.inf)
        return float(np.clip(distance, -1e100, 1e100)) or -1e-100

    def breakdown(self) -> float:
        """Find the least strength whose interval contains the null, or infinity if none does.

        The user's values bracket it, and Brent's method refines it between two of them.
        """
        values = sorted(self.values)
        with one_question(warn=False):  # the given values' warnings have been raised
            first = next((j for j, value in enumerate(values) if self._distance(value) < 0), None)
            if first is None:
                return np.inf
            if first == 0:
                return float(values[0])
            self._require_same_model(values[first])
            low = float(values[first - 1])
            high = float(values[first])
            if self._takes_only_whole_numbers(low + min(0.5, (high - low) / 2)):
                return high
            return float(
                scipy.optimize.brentq(self._distance, low, high, xtol=_PRECISION * (high - low))
            )

    def _takes_only_whole_numbers(self, fraction: float) -> bool:
        """Say whether `build` was given whole numbers alone, and refuses a fraction."""
        if not all(isinstance(value, Integral) for value in self.values):
            return False
        try:
            self.build(fraction)
        except (TypeError, ValueError, LookupError):  # the summary says that it is not refined
            return True
        return False


def _notes_and_warnings(
    records: list[Record], names: list[str], label: str, warned: set[str]
) -> tuple[list[str], list[str]]:
    """List each note once, with the values that it applies to. Return the warnings separately.

    A statement of the assumptions changes with the value, and is given for the last one alone.
    """
    values_of_note: dict[str, list[str]] = {}
    for record, name in zip(records, names, strict=True):
        for note in [
            *printed(record, record.heading.notes),
            *interval_notes(record, [record.rows[0].name]),
        ]:
            values_of_note.setdefault(note, []).append(name)
    earlier_headings = {note for record in records[:-1] for note in record.heading.notes}
    notes = []
    warnings = []
    for note, applies_at in values_of_note.items():
        prefix = "" if len(applies_at) == len(names) else f"At {label} = {', '.join(applies_at)}: "
        if any(note.startswith(text) for text in warned):
            warnings.append(prefix + note)
        elif note not in earlier_headings or len(applies_at) > 1 or names[-1] in applies_at:
            notes.append(prefix + note)
    return notes, warnings
