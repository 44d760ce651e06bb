"""Inference in moment inequality models.

The names in ``__all__`` are the public interface. Everything else, submodules other than
``datasets`` included, is private.
"""

from . import datasets
from .estimators.bootstrap import numerical_bootstrap
from .estimators.results import NumericalBootstrapResults
from .exceptions import EmptySetWarning, InputError, MomineqError, MomineqWarning, SolverError
from .hypothesis_test import HypothesisTest
from .likelihood import LikelihoodModel, LikelihoodResults
from .model import MomentInequalityModel
from .moment_results import MomentInequalityResults
from .report.comparison import plot_conf_int, summary_col
from .saved import SavedResults, load
from .standalone import conditional_chi2_test, inequality_test, stepdown

__version__ = "0.1.0"

__all__ = [
    "EmptySetWarning",
    "HypothesisTest",
    "InputError",
    "LikelihoodModel",
    "LikelihoodResults",
    "MomentInequalityModel",
    "MomentInequalityResults",
    "MomineqError",
    "MomineqWarning",
    "NumericalBootstrapResults",
    "SavedResults",
    "SolverError",
    "conditional_chi2_test",
    "datasets",
    "inequality_test",
    "load",
    "numerical_bootstrap",
    "plot_conf_int",
    "stepdown",
    "summary_col",
]
