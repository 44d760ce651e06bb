"""What a dataset's ``load_pandas`` returns."""

from dataclasses import dataclass

import pandas as pd


@dataclass(frozen=True)
class Dataset:
    """A table and its source.

    Attributes
    ----------
    data : DataFrame
        A fresh copy, which is yours to change.
    source : str
        Whom to credit.
    """

    data: pd.DataFrame
    source: str
