"""Inference in moment inequality models.

The names in ``__all__`` are the public interface. Everything else, submodules other than
``datasets`` included, is private.
"""

from . import datasets
from .data.brackets.column import brackets
from .exceptions import EmptySetWarning, InputError, MomineqError, MomineqWarning, SolverError
from .models.bootstrap import numerical_bootstrap
from .models.constrained import constrained_bootstrap
from .models.event_study import event_study_bounds
from .models.likelihood import LikelihoodModel
from .models.moment_model import MomentInequalityModel
from .models.sensitivity import sensitivity
from .models.standalone import conditional_chi2_test, inequality_test, stepdown
from .models.treatment import ImperfectIV, LeeBounds, ManskiBounds
from .report.comparison import plot_conf_int, summary_col
from .report.hypothesis_test import HypothesisTest
from .results.bootstrap import NumericalBootstrapResults
from .results.event_study import EventStudyResults
from .results.fitted import LikelihoodResults
from .results.moment_results import MomentInequalityResults
from .results.saved import SavedResults, load

__version__ = "0.4.0"

__all__ = [
    "EmptySetWarning",
    "EventStudyResults",
    "HypothesisTest",
    "ImperfectIV",
    "InputError",
    "LeeBounds",
    "LikelihoodModel",
    "LikelihoodResults",
    "ManskiBounds",
    "MomentInequalityModel",
    "MomentInequalityResults",
    "MomineqError",
    "MomineqWarning",
    "NumericalBootstrapResults",
    "SavedResults",
    "SolverError",
    "brackets",
    "conditional_chi2_test",
    "constrained_bootstrap",
    "datasets",
    "event_study_bounds",
    "inequality_test",
    "load",
    "numerical_bootstrap",
    "plot_conf_int",
    "sensitivity",
    "stepdown",
    "summary_col",
]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
