"""The methods, one module or folder for each paper. Adding one takes that and a line in `METHODS`.

No method imports another. Where one borrows from another, they are joined here.
"""

from ..exceptions import InputError
from ..inference.base import MomentMethod
from ..inference.options import SharedOptions
from .andrews_kwon import Spur
from .andrews_roth_pakes.method import AndrewsRothPakes
from .bai_santos_shaikh.self_normalized import SelfNormalized
from .bai_santos_shaikh.two_step import ChernozhukovChetverikovKato, RomanoShaikhWolf
from .bugni_canay_shi.comparisons import MomentSelection, Subsampling
from .bugni_canay_shi.method import MinimumResampling
from .chen_christensen_tamer.for_moments import MomentMonteCarlo
from .cox_shi.method import Conditional, RefinedConditional
from .hong_li.inequalities import NumericalBootstrap
from .kaido_molinari_stoye.method import CalibratedProjection


class MonteCarloWithRcc(MomentMonteCarlo):
    """The quasi-likelihood ratio has no specification test, so it takes RCC's."""

    specification_test = RefinedConditional


METHODS: dict[str, type[MomentMethod]] = {
    "rcc": RefinedConditional,
    "mr": MinimumResampling,
    "rsw": RomanoShaikhWolf,
    "qlr_mc": MonteCarloWithRcc,
    "numboot": NumericalBootstrap,
    "kms": CalibratedProjection,
    "arp": AndrewsRothPakes,
    "spur": Spur,
    "cc": Conditional,
    "cck": ChernozhukovChetverikovKato,
    "gms": MomentSelection,
    "subsampling": Subsampling,
}


def choose(name: str, keywords: dict[str, object]) -> tuple[type[MomentMethod], SharedOptions]:
    """Read a method's options, and give the class that they select."""
    if name == "binomial":
        raise InputError("Method 'binomial' is for a regression formula with `quantile`.")
    options = METHODS[name].info.options.read(name, keywords)
    assert isinstance(options, SharedOptions)
    if getattr(options, "critical_value", None) == "self_normalized":
        return SelfNormalized, options
    return METHODS[name], options
