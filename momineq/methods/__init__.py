"""The methods, one module for each paper. Adding one takes a module and a line in `METHODS`."""

from __future__ import annotations

from .bai_santos_shaikh import ChernozhukovChetverikovKato, RomanoShaikhWolf
from .base import MomentMethod
from .bugni_canay_shi import MinimumResampling, MomentSelection, Subsampling
from .cox_shi import Conditional, RefinedConditional
from .hong_li import NumericalBootstrap
from .qlr.moment_method import MomentMonteCarlo

METHODS: dict[str, type[MomentMethod]] = {
    "rcc": RefinedConditional,
    "mr": MinimumResampling,
    "rsw": RomanoShaikhWolf,
    "qlr_mc": MomentMonteCarlo,
    "numboot": NumericalBootstrap,
    "cc": Conditional,
    "cck": ChernozhukovChetverikovKato,
    "gms": MomentSelection,
    "subsampling": Subsampling,
}
