"""Chen, Christensen and Tamer's trade-flow likelihood (section 3.2.2), with its scores."""

import numpy as np
from scipy.special import log_ndtr

import momineq as mi

CONTINENTS = ["Africa", "Asia", "Europe", "North America", "South America"]
RELIGION = 10  # the column that the outcome equation leaves out


def arrays(frame):
    """The regressors, with minus each friction, and log trade."""
    dummies = [
        frame[f"{side}_continent"] == each
        for side in ("exporter", "importer")
        for each in CONTINENTS
    ]
    frictions = -frame.loc[:, "log_distance":"religion"].to_numpy()
    regressors = np.column_stack([np.ones(len(frame)), frictions, *dummies])
    return {"X": regressors, "y": frame["log_trade"].to_numpy()}


def pieces(theta, data):
    X = data["X"]
    y = data["y"]
    delta, log_sigma, twice, w1, w2 = theta[41:]
    sigma = np.exp(log_sigma)
    rho = np.tanh(twice / 2)
    index = X @ theta[20:41]
    spread = np.exp(w1 * X[:, 1] + w2 * X[:, 1] ** 2)
    c = rho * sigma + delta * spread
    w = sigma / np.cosh(twice / 2)
    e = np.nan_to_num(y) - X @ np.insert(theta[:20], RELIGION, 0) - delta * index
    a = index / spread
    v = np.hypot(c, w)
    return (
        sigma,
        rho,
        index,
        spread,
        a,
        c,
        w,
        v,
        e,
        np.where(np.isnan(y), -a, (a * v + c * e / v) / w),
    )


def loglike(theta, data):
    *_, v, e, z = pieces(theta, data)
    found = log_ndtr(z) - np.where(
        np.isnan(data["y"]), 0, (e / v) ** 2 / 2 + np.log(v * np.sqrt(2 * np.pi))
    )
    return np.where(np.isnan(found), -np.inf, found)  # overflow, far from any fit


def score(theta, data):
    sigma, rho, index, spread, a, c, w, v, e, z = pieces(theta, data)
    X = data["X"]
    trades = ~np.isnan(data["y"])
    delta = theta[41]
    mills = np.exp(-(z**2) / 2 - log_ndtr(z)) / np.sqrt(2 * np.pi)
    by_a = mills * np.where(trades, v / w, -1)
    by_e = trades * (mills * c / (v * w) - e / v**2)
    by_v = trades * (mills * (a - c * e / v**2) / w + e**2 / v**3 - 1 / v)
    by_c = trades * mills * e / (v * w) + by_v * c / v
    by_w = by_v * w / v - trades * mills * z / w
    by_log_spread = by_c * delta * spread - by_a * a
    return np.column_stack(
        [
            -by_e[:, None] * np.delete(X, RELIGION, axis=1),
            (by_a / spread - by_e * delta)[:, None] * X,
            by_c * spread - by_e * index,
            by_c * rho * sigma + by_w * w,
            (by_c * (1 - rho**2) * sigma - by_w * rho * w) / 2,
            by_log_spread * X[:, 1],
            by_log_spread * X[:, 1] ** 2,
        ]
    )


def trade_model(frame, names, calls=None, **fixed):
    """`calls` is a list that grows with each call of either function."""
    calls = [] if calls is None else calls

    def counted(function):
        return lambda theta, data: calls.append(1) or function(theta, data)

    bounds = {name: (fixed[name],) * 2 if name in fixed else (-np.inf, np.inf) for name in names}
    return mi.LikelihoodModel(counted(loglike), arrays(frame), bounds=bounds, score=counted(score))


def from_ridge(phi):
    """Coordinates in which the ridge is straight.

    They are the outcome equation's total coefficients (21), the selection equation's without
    religion (20), 1 / delta, rho sigma + delta, log w, and delta times w1 and w2.
    """
    total = phi[:21]
    inverse = phi[41]
    c = phi[42]
    w = np.exp(phi[43])
    selection = np.insert(phi[21:41], RELIGION, total[RELIGION] * inverse)
    outcome = np.delete(total - selection / inverse, RELIGION)
    tilt = c - 1 / inverse
    scale = [np.log(tilt**2 + w**2) / 2, 2 * np.arcsinh(tilt / w)]
    return np.concatenate([outcome, selection, [1 / inverse, *scale], phi[44:] * inverse])


def to_ridge(theta):
    delta = theta[41]
    sigma = np.exp(theta[42])
    half = theta[43] / 2
    total = np.insert(theta[:20], RELIGION, 0) + delta * theta[20:41]
    rest = [1 / delta, sigma * np.tanh(half) + delta, np.log(sigma / np.cosh(half))]
    return np.concatenate([total, np.delete(theta[20:41], RELIGION), rest, delta * theta[44:]])


def ridge_model(frame, calls):
    def value(phi, data):
        calls.append(1)
        return loglike(from_ridge(phi), data)

    def slopes(phi, data):
        calls.append(1)
        inner = np.array([from_ridge(phi + 1e-30j * axis).imag / 1e-30 for axis in np.eye(46)])
        return score(from_ridge(phi), data) @ inner.T

    bounds = dict.fromkeys(map("p{}".format, range(46)), (-np.inf, np.inf)) | {"p41": (-0.5, 0.51)}
    return mi.LikelihoodModel(value, arrays(frame), bounds=bounds, score=slopes)
