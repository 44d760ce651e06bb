"""Entry by low-cost carriers and by other airlines in 7,882 US markets, 2010 Q2.

32 counts tabulated from the data of Kline and Tamer (2016), "Bayesian Inference in a Class of
Partially Identified Models", which come from the US Department of Transportation's DB1B survey. A
covariate is 1 when it is strictly above its median. The columns are:

``large_market``
    The population at the two ends of the route.
``oa_presence``, ``lc_presence``
    The presence of other airlines, and of low-cost carriers, at the two airports.
``oa_enters``, ``lc_enters``
    1 if an airline of that kind serves the route.
``markets``
    How many markets have these values. One combination is never seen.
"""

from importlib import resources

import pandas as pd

from ._dataset import Dataset

__all__ = ["load_pandas"]


def load_pandas() -> Dataset:
    """Load the data.

    Returns
    -------
    Dataset
        Its ``data`` is the DataFrame, and its ``source`` the credit.
    """
    with resources.files(__package__).joinpath("airline_entry.csv").open() as file:
        return Dataset(
            pd.read_csv(file),
            "Tabulated from Kline and Tamer (2016), from the US DOT's DB1B survey, 2010 Q2.",
        )
