"""Bracketed household income in the 1996 American National Election Study.

944 respondents, from statsmodels' ``anes96`` (public domain). The columns are:

``income_lo``, ``income_hi``
    The edges of the income bracket, in thousands of dollars. The top bracket is open, so its
    ``income_hi`` is infinite.
``college``
    1 with a college degree or more.
``young``, ``senior``
    1 if younger than 30; 1 if 65 or older.
``age``, ``educ``
    Age in years, and education from 1 (up to eighth grade) to 7 (doctorate).
"""

import numpy as np
import pandas as pd

from ._dataset import Dataset

__all__ = ["load_pandas"]

# The edges of the survey's 24 income brackets, in thousands of dollars.
_EDGES = np.array(
    [0, 3, 5, 7, *range(9, 16), 17, 20, 22, *range(25, 55, 5), 60, 75, 90, 105, np.inf]
)


def load_pandas() -> Dataset:
    """Load the data.

    Returns
    -------
    Dataset
        Its ``data`` is the DataFrame, and its ``source`` the credit.
    """
    from statsmodels.datasets import anes96

    survey = anes96.load_pandas().data.astype({"income": int, "educ": int, "age": int})
    bracket = survey["income"].to_numpy()
    data = pd.DataFrame(
        {
            "income_lo": _EDGES[bracket - 1],
            "income_hi": _EDGES[bracket],
            "college": (survey["educ"] >= 5).astype(int),
            "young": (survey["age"] < 30).astype(int),
            "senior": (survey["age"] >= 65).astype(int),
            "age": survey["age"],
            "educ": survey["educ"],
        }
    )
    return Dataset(data, "American National Election Studies, 1996, through statsmodels' anes96.")
