"""The results of a likelihood model."""

from __future__ import annotations

from ..methods.chen_christensen_tamer.procedures import MonteCarlo
from .fitted import Results


class LikelihoodResults(Results):
    """The results of :meth:`LikelihoodModel.fit`."""

    _method: MonteCarlo

    @property
    def llf(self) -> float:
        """The greatest value of the log-likelihood."""
        self._answers.prepare()
        return -self._method.least / 2
