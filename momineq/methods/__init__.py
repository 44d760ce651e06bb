"""The methods, one module for each paper. Adding one takes a module and a line in `METHODS`."""

from __future__ import annotations

from ..inference.base import MomentMethod
from .bai_santos_shaikh.two_step import ChernozhukovChetverikovKato, RomanoShaikhWolf
from .bugni_canay_shi import MinimumResampling, MomentSelection, Subsampling
from .chen_christensen_tamer.moment_method import MomentMonteCarlo
from .cox_shi.method import Conditional, RefinedConditional
from .hong_li.inequalities import NumericalBootstrap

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
