"""The results of a moment inequality model."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ..inference.base import MomentMethod
from ..moments.base import studentise
from .fitted import Results


class MomentInequalityResults(Results):
    """The results of :meth:`MomentInequalityModel.fit`."""

    _method: MomentMethod

    def moment_table(self, theta: Any) -> pd.DataFrame:
        """Show how each moment fares at one parameter value.

        Parameters
        ----------
        theta : dict, Series or array_like
            A value for each parameter.

        Returns
        -------
        DataFrame
            For each moment: its ``relation`` to zero, ``mean``, ``std_err``, ``t`` and ``status``.
            That is ``"violated"`` or ``"slack"`` if the mean is on the wrong or the right side of
            zero by more than a one-moment test at the fit's level allows, and ``"binding"``
            otherwise. A moment with no standard error is ``"left out"``, or is judged exactly if
            it involves no data.
        """
        specification, point = self.model._specification, self._text.point(theta)[None]
        moments = specification.moments
        mean = moments.mean(point)[0]
        used = np.flatnonzero(self.model._used)[self._method.problem.kept]
        error = np.full(len(mean), np.nan)
        error[used] = np.sqrt(self._method.problem.covariance.variance(point)[0])
        error[list(specification.exact)] = 0.0
        t, equality = studentise(mean, np.nan_to_num(error)), moments.layout.equality
        violated = np.where(equality, np.abs(t) > -ndtri(self.alpha / 2), t > -ndtri(self.alpha))
        status = np.select(
            [np.isnan(error), violated, ~equality & (t < ndtri(self.alpha))],
            ["left out", "violated", "slack"],
            "binding",
        )
        signs = specification.signs
        return pd.DataFrame(
            {
                "relation": specification.relations,
                "mean": signs * mean + 0.0,
                "std_err": error,
                "t": np.where(error > 0, signs * t, np.nan),
                "status": status,
            },
            index=moments.layout.names,
        )
