"""The methods, one module for each paper. Adding one takes a module and a line in `METHODS`."""

from __future__ import annotations

from .base import MomentMethod
from .cox_shi import Conditional, RefinedConditional

METHODS: dict[str, type[MomentMethod]] = {
    "rcc": RefinedConditional,
    "cc": Conditional,
}
