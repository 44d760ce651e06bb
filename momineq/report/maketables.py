"""The plug-in interface of the package maketables."""

import re
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from .numbers import show_interval
from .record import Interval, Record

_LEVELS = {0.05: "ci95", 0.1: "ci90"}  # the intervals that maketables has names for


@dataclass(frozen=True)
class SetCell:
    """A set in the place of a coefficient. It is not a number, but takes a number's format.

    With no format given, maketables rounds and subtracts to see whether a value is whole. The
    methods below let that run, and make the answer no.
    """

    ends: Interval

    def __format__(self, spec: str) -> str:
        return show_interval(self.ends, ".0f" if spec == "d" else spec or ".3f")

    def __round__(self) -> Self:
        return self

    def __sub__(self, _: object) -> Self:
        return self

    def __abs__(self) -> float:
        return 1.0


class ForMaketables(ABC):
    """What maketables asks of a fit. The set stands as `b`, and there is no standard error."""

    @abstractmethod
    def _record(self) -> Record:
        """Give what a summary shows."""

    @cached_property
    def _tabled(self) -> Record:
        """The record, kept since maketables asks many times, and each time would warn."""
        return self._record()

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        record = self._tabled
        table = record.frame()
        shown = [record.shown(row) for row in record.rows]
        cells = [ends[0] if record.first == "Estimate" else SetCell(ends) for ends in shown]
        # A rejected model gets no stars. Nor does a zero in a gap, which no note would explain.
        in_gap = (table["pvalue"] <= record.alpha) & (table["lower"] <= 0) & (table["upper"] >= 0)
        pvalues = table["pvalue"].mask(in_gap | record.is_rejected)
        table = table.assign(b=cells, se=np.nan, t=np.nan, p=pvalues)
        if name := _LEVELS.get(record.alpha):
            table = table.assign(**{f"{name}l": table["lower"], f"{name}u": table["upper"]})
        return table.rename_axis("Coefficient")

    @property
    def __maketables_fixef_string__(self) -> str | None:
        absorbed = dict(self._tabled.details).get("Absorbed", "")  # as in "firm (20), year (6)"
        return "+".join(re.findall(r"(.+?) \([\d,]+\)(?:, |$)", absorbed)) or None

    def __maketables_stat__(self, key: str) -> Any:
        record = self._tabled
        heading = record.heading
        is_corrected = record.first == "Corrected set"  # maketables has no notes to say so
        return {
            "N": None if np.isnan(heading.nobs) else heading.nobs,
            "method": f"{record.method}, corrected set" if is_corrected else record.method,
            "inequalities": heading.inequalities,
            "equalities": heading.equalities,
            "se_type": heading.covariance,
            "n_draws": record.n_draws,
            "spec_pvalue": None if np.isnan(record.spec_pvalue) else record.spec_pvalue,
        }.get(key)

    @property
    def __maketables_depvar__(self) -> str:
        return self._tabled.heading.outcome or ""

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["N", "method"]

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return {
            "method": "Method",
            "inequalities": "Inequalities",
            "equalities": "Equalities",
            "n_draws": "Draws",
            "spec_pvalue": "Specification p-value",
        }
