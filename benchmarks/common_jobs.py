"""Five nonlinear models. Each builder takes a seed, and a wrapper for the user's function."""

import itertools

import common  # noqa: F401  (it puts the tests' designs and the examples on the path)
import numpy as np
import pandas as pd
from airline_entry import both_below
from airline_game import TYPES, airline_game
from designs import paper_entry_game
from scipy import special

import momineq as mi


def unwrapped(function):
    return function


def bcs(seed, wrap=unwrapped):
    """Bugni, Canay and Shi's entry game (5.1), as a formula with 5 parameters and 12 moments."""
    return paper_entry_game(mi.datasets.simulate_entry_game(1000, rng=seed))


def airline(seed, wrap=unwrapped):
    """Kaido, Molinari and Stoye's airline game, as a formula with 9 parameters and 32 moments.

    Seed 0 takes the real data, which the model hardly fits. Any other plays the game in the same
    markets.
    """
    counts = mi.datasets.airline_entry.load_pandas().data
    if not seed:
        return airline_game(counts)
    rng = np.random.default_rng(seed)
    outcomes = []
    for (size, oa_presence, lc_presence), markets in counts.groupby(TYPES)["markets"].sum().items():
        shocks = rng.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], markets)
        lc = -1.1 + 0.3 * size + 1.8 * lc_presence + shocks[:, 0]  # monopoly profits
        oa = 0.5 + 0.45 * size + 0.5 * oa_presence + shocks[:, 1]
        both = (lc > 0.8) & (oa > 0.9)
        neither = (lc < 0) & (oa < 0)
        has_two_equilibria = (lc > 0) & (lc < 0.8) & (oa > 0) & (oa < 0.9)
        only_oa = np.where(has_two_equilibria, rng.random(markets) < 0.5, (oa > 0) & (lc < 0.8))
        only_lc = ~(both | only_oa | neither)
        outcomes += [both.sum(), only_oa.sum(), only_lc.sum(), neither.sum()]
    return airline_game(counts.assign(markets=outcomes))


EXPORTERS = {"sigma": 1.0, "fixed": 1.2, "distance": 0.5}


def export_moments(theta, firms):
    """Two inequalities on the odds, and two of revealed preference, in each of four cells."""
    sigma, fixed, slope = theta
    exports = firms["exports"]
    stays = 1 - exports
    index = (firms["revenue"] - fixed - slope * firms["distance"]) / sigma
    above = special.ndtr(index).clip(1e-100)
    below = special.ndtr(-index).clip(1e-100)
    density = np.exp(-index * index / 2) / np.sqrt(2 * np.pi)
    odds = [exports * below / above - stays, stays * above / below - exports]
    revealed = [
        exports * density / above - stays * index,
        stays * density / below + exports * index,
    ]
    columns = np.column_stack(odds + revealed)
    return (columns[:, :, None] * firms["cells"][:, None]).reshape(len(index), -1)


def exporters(seed, wrap=unwrapped):
    """Dickstein and Morales' export entry, as a smooth function of 10,000 rows with 3 parameters.

    A firm exports if the revenue that it expects covers its fixed cost. We see realised revenue.
    """
    rng = np.random.default_rng(seed)
    nobs = 10_000
    public = 0.6 * rng.normal(size=nobs)
    private = 0.2 * rng.normal(size=nobs)
    distance = 0.5 * rng.normal(size=nobs)
    expected = 1 + public + private
    cost = EXPORTERS["fixed"] + EXPORTERS["distance"] * distance - rng.normal(size=nobs)
    firms = {
        "exports": 1.0 * (expected > cost),
        "revenue": expected + 0.3 * rng.normal(size=nobs),
        "distance": distance,
        "cells": np.eye(4)[2 * (public > 0) + (distance > 0)],
    }
    bounds = {"sigma": (0.3, 3), "fixed": (-1, 4), "distance": (-2, 3)}
    return mi.MomentInequalityModel(wrap(export_moments), firms, bounds=bounds, relation=">=")


GAME = {"c": 0.3, "b": 1.0, "d1": -0.6, "d2": -0.9, "d3": -0.4}
TRIPLES = np.array(list(itertools.product((0, 1), repeat=3)))  # who enters, or who is large


def is_equilibrium(theta, large, shocks):
    """For each market and each of the eight outcomes, whether no firm would deviate."""
    harms = theta[2:]
    from_rivals = (TRIPLES @ harms)[:, None] - TRIPLES * harms
    alone = theta[0] + theta[1] * large + shocks
    return ((alone[..., None, :] + from_rivals > 0) == TRIPLES).all(axis=-1)


def game_moments(theta, markets, shocks):
    """An outcome is at least as likely as it is the only equilibrium, and at most as it is one."""
    stable = is_equilibrium(theta, TRIPLES[:, None], shocks)
    count = stable.sum(axis=-1, keepdims=True)
    least = (stable & (count == 1)).mean(axis=1)[markets["kind"]]
    most = (stable | (count == 0)).mean(axis=1)[markets["kind"]]
    seen = np.eye(8)[markets["played"]]
    return np.hstack([least - seen, seen - most])


def game(seed, wrap=unwrapped):
    """Three firms, simulated, with 5 parameters, a counterfactual, and 128 moments in 8 cells."""
    rng = np.random.default_rng(seed)
    kind = rng.integers(0, 8, 2000)
    stable = is_equilibrium(np.array([*GAME.values()]), TRIPLES[kind], rng.normal(size=(2000, 3)))
    played = (stable * rng.uniform(0.1, 1, stable.shape)).argmax(axis=1)
    counts = pd.DataFrame({"kind": kind, "played": played}).value_counts().reset_index()
    shocks = rng.normal(size=(1000, 3))

    def entry(theta):
        """The least chance that the first firm enters, once the third is gone."""
        first = theta[0] + theta[1] * TRIPLES[:, :1] + shocks[:, 0]
        second = theta[0] + theta[1] * TRIPLES[:, 1:2] + shocks[:, 1]
        return np.mean((first + theta[3] > 0) | ((first > 0) & (second < 0)))

    return mi.MomentInequalityModel(
        wrap(game_moments),
        {name: column.to_numpy() for name, column in counts.items()},
        bounds={"c": (-1, 2), "b": (0, 2), **dict.fromkeys(["d1", "d2", "d3"], (-2, 0))},
        relation="<=",
        freq_weights="count",
        cells="kind",
        shocks=shocks,
        derived={"entry": entry},
    )


def entry_chances(theta):
    """That both firms enter, only the first, only the second, and neither."""
    first, second, first_harm, second_harm, rho, selection = theta
    each, both, first_stays, second_stays = both_below(
        first + first_harm * np.array([0, 1, 1, 0]),
        second + second_harm * np.array([0, 1, 0, 1]),
        rho,
    )
    either = each - first_stays - second_stays + both
    first_would, second_would = special.ndtr([first, second])
    only_first = first_would - second_stays - (1 - selection) * either
    only_second = second_would - first_stays - selection * either
    return np.array([both, only_first, only_second, 1 - first_would - second_would + each])


def entry_loglike(theta, _):
    return np.log(np.maximum(entry_chances(theta), 1e-15))


def likelihood(seed, wrap=unwrapped):
    """Chen, Christensen and Tamer's simulated entry game, a likelihood with 6 parameters."""
    truth = [0.2, 0.2, -0.5, -0.5, 0.5, 0.5]
    counts = np.random.default_rng(seed).multinomial(1000, entry_chances(truth))
    bounds = {
        **dict.fromkeys(["beta1", "beta2"], (-1, 2)),
        **dict.fromkeys(["delta1", "delta2"], (-2, 0)),
        **dict.fromkeys(["rho", "s"], (0, 1)),
    }
    return mi.LikelihoodModel(wrap(entry_loglike), None, bounds=bounds, freq_weights=counts)
