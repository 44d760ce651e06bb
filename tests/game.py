"""An entry game of three firms in eight types of market, after Ciliberto and Tamer."""

import itertools

import numpy as np
import pandas as pd

import momineq as mi

PROFILES = np.array(list(itertools.product((0, 1), repeat=3)))  # of entry, and of firms' sizes
TRUTH = {"c": 0.3, "b": 1.0, "d1": -0.6, "d2": -0.9, "d3": -0.4}
BOUNDS = {"c": (-1, 2), "b": (0, 2), "d1": (-2, 0), "d2": (-2, 0), "d3": (-2, 0)}


def equilibria(theta, sizes, shocks):
    """Mark the profiles of entry (last axis) that are equilibria."""
    harm = (PROFILES @ theta[2:])[:, None] - PROFILES * theta[2:]
    profit = (theta[0] + theta[1] * sizes + shocks)[..., None, :] + harm
    return ((profit > 0) == PROFILES).all(axis=-1)


def chances(theta, shocks):
    """The least and greatest chance of each profile: (types, profiles)."""
    found = equilibria(theta, PROFILES[:, None], shocks)
    count = found.sum(axis=-1, keepdims=True)
    return (found & (count == 1)).mean(axis=1), (found | (count == 0)).mean(axis=1)


def markets(count, rng):
    kind = rng.integers(0, 8, count)
    found = equilibria(np.array([*TRUTH.values()]), PROFILES[kind], rng.normal(size=(count, 3)))
    played = (found * rng.uniform(0.1, 1, found.shape)).argmax(axis=1)
    return pd.DataFrame({"kind": kind, "played": played}).value_counts().reset_index()


def moments(theta, data, shocks):
    low, high = chances(theta, shocks)
    seen = np.eye(8)[data["played"]]
    return np.hstack([low[data["kind"]] - seen, seen - high[data["kind"]]])


def entry_without_third(theta, shocks):
    """The least chance that firm 1 enters once firm 3 is gone."""
    own, rival = (theta[0] + theta[1] * PROFILES[:, j, None] + shocks[:, j] for j in (0, 1))
    return ((own + theta[3] > 0) | ((own > 0) & (rival < 0))).mean()


def model(data, shocks, function=moments, **more):
    arrays = {name: data[name].to_numpy() for name in data}
    return mi.MomentInequalityModel(
        function,
        arrays,
        bounds=BOUNDS,
        relation="<=",
        freq_weights="count",
        cells="kind",
        shocks=shocks,
        **more,
    )


def with_indicators(data, low, high):
    """The moments at known chances, multiplied by the cells' indicators by hand."""
    seen = np.eye(8)[data["played"]]
    cell = np.eye(8)[data["kind"]][:, :, None]
    gaps = low[data["kind"]] - seen, seen - high[data["kind"]]
    values = np.hstack([(cell * gap[:, None]).reshape(len(data), -1) for gap in gaps])
    return mi.MomentInequalityModel(
        lambda theta, _: values + 0 * theta[0],
        data,
        bounds=BOUNDS,
        relation="<=",
        freq_weights="count",
    )
