"""Reading estimates from a first stage, with their covariance or their scores."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import InputError, listing
from ..moments.estimates import covariance_root
from ..moments.function import as_numbers
from ..numerics.base import Array
from ..support.labels import has_default_labels
from .estimates import Estimates, label_text
from .frames import as_frame
from .sample import Sample


@dataclass(frozen=True, eq=False)
class FirstStage:
    """Estimates that the moments depend on. Either `cov` or `scores` gives their error."""

    estimates: Estimates
    scores: Any = None  # rows of the data by estimates, which sum to the estimates' error

    @classmethod
    def read(cls, given: Any) -> FirstStage | None:
        """Read fitted results, or a dict of the estimates and their `cov` or `scores`."""
        if given is None or not isinstance(given, Mapping | pd.Series):
            return None if given is None else cls(Estimates.read(given, None))
        if set(given.keys()) not in ({"estimates", "cov"}, {"estimates", "scores"}):
            raise InputError(
                "first_stage must be fitted results, or a dict with the keys 'estimates' and "
                f"either 'cov' or 'scores', not {list(given.keys())}. Without one of those its "
                "error is unknown."
            )
        if "cov" in given:
            return cls(Estimates.read(given["estimates"], given["cov"]))
        own: Any = getattr(given["estimates"], "params", given["estimates"])
        scores = given["scores"]
        estimates = Estimates.read(own, np.eye(len(own)))
        if hasattr(scores, "columns") or isinstance(scores, Mapping):
            scores = as_frame(scores).rename(columns=label_text)
            if absent := [each for each in estimates.labels if each not in scores]:
                if not has_default_labels(
                    pd.Index([int(each) if each.isdigit() else each for each in scores])
                ):
                    raise InputError(f"first_stage's scores lack a column for {listing(absent)}.")
            else:
                scores = scores[estimates.labels]
        else:
            scores = pd.DataFrame(scores if isinstance(scores, pd.Series) else np.array(scores))
        if scores.shape[1] != len(estimates.labels):
            raise InputError(
                f"first_stage's scores must have a column for each of its {len(estimates.labels)} "
                f"estimates, not the shape {scores.shape}."
            )
        return cls(estimates, scores)

    def directions(self, labels: Sequence[str], sample: Sample) -> tuple[Array, Array | None]:
        """Factor the error of some estimates as ``root @ z``, where z is about standard normal.

        Returns the root (labels, normals), and with scores each row's part in z (normals, rows).
        """
        if self.scores is None:
            root = covariance_root(self.estimates.take(labels)[1])
            return root[:, root.any(axis=0)], None
        columns = [self.scores.iloc[:, self.estimates.labels.index(each)] for each in labels]
        whole = np.array(
            [as_numbers(sample.whole(each, "first_stage's scores"), "scores") for each in columns]
        )
        scores = whole[:, sample.rows]
        counts = sample.weights.frequency
        if not np.isfinite(scores).all():
            raise InputError(
                "first_stage's scores are missing or infinite in some rows that are in use."
            )
        if np.nansum(np.delete(whole, sample.rows, axis=1) ** 2) > 0:
            raise InputError(
                "first_stage has scores on rows that the model leaves out, so their part of its "
                "error would be lost. Estimate both stages on the same rows."
            )
        root = covariance_root((scores * (1 if counts is None else counts)) @ scores.T)
        root = root[:, root.any(axis=0)]
        return root, np.linalg.lstsq(root, scores)[0]

    def values(self, labels: Sequence[str]) -> pd.Series:
        """Give some of the estimates."""
        return pd.Series(self.estimates.take(labels)[0], list(labels))
