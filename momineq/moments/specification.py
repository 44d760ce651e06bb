"""Everything that the methods need to know about a model."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ..numerics.base import Array
from ..numerics.space import Constraint
from ..support.notes import Note
from .base import Moments
from .layout import Structure
from .neighbours import Conditioning
from .parameters import Parameters


@dataclass(frozen=True, eq=False)
class Specification:
    """What a formula or a function compiles to."""

    parameters: Parameters
    moments: Moments
    structure: Structure
    relations: Array  # (moments,), as the user wrote them
    # The moments that are free of sampling error, as restrictions on the parameters.
    exact: dict[int, Constraint] = field(default_factory=dict)
    conditioning: Conditioning | None = None  # if every statement has the same instruments
    cells: int | None = None
    binned: bool = False  # the cells are coarser than the instruments
    outcome: str | None = None
    # (parameters,): the coefficient is one number in each cell. It comes with `conditioning`.
    cellwise: Array | None = None
    expensive: bool = False  # each point is a call of the user's function
    steps: Array | None = None  # rows of a normal and a level: the planes where a comparison turns
    notes: list[Note] = field(default_factory=list)  # its warnings are raised when it is built

    @property
    def signs(self) -> Array:
        """What turns each stored moment into the one that the user wrote."""
        return np.where(self.relations == ">=", -1.0, 1.0)
