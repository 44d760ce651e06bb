"""High cholesterol among 8,591 people in a stratified, clustered and weighted survey.

From the National Health and Nutrition Examination Survey of 2009-2010 (US National Center for
Health Statistics, public domain), as extracted for R's ``survey`` package. The columns are:

``stratum``, ``psu``, ``weight``
    The design: 15 strata, each with two or three primary sampling units, and the sampling weight.
``high_chol``
    1 if total cholesterol is high. It is missing for 745 people.
``female``
    1 for women.
``age_group``, ``race``
    Codes of four groups each. The age groups are in rising order.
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
    with resources.files(__package__).joinpath("nhanes_cholesterol.csv").open() as file:
        return Dataset(
            pd.read_csv(file),
            "NHANES 2009-2010, US National Center for Health Statistics, as extracted for R's "
            "survey package.",
        )
