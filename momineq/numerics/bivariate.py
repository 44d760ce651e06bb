"""The standard bivariate normal distribution function."""

from typing import Any

import numpy as np
import scipy

from .base import Array

# Up to each correlation, these Gauss-Legendre rules are exact to rounding (Genz, "Numerical
# Computation of Rectangular Bivariate and Trivariate Normal and t Probabilities"). The
# third is ours, checked against Owen's formula.
_RULES = {
    most: np.polynomial.legendre.leggauss(count)
    for most, count in ((0.3, 6), (0.75, 12), (0.85, 16), (0.925, 20))
}


def bvncdf(x: Any, y: Any, rho: Any) -> Any:
    """Give P(X <= x, Y <= y) for standard normals with the correlation rho."""
    x = np.clip(x, -40.0, 40.0)
    y = np.clip(y, -40.0, 40.0)
    rho = np.asarray(rho, dtype=float)
    first = scipy.special.ndtr(x)
    second = scipy.special.ndtr(y)
    size = np.abs(rho)
    lowest = np.maximum(first + second - 1, 0)
    highest = np.minimum(first, second)
    extreme = ~(size <= max(_RULES))
    value = first * second + _by_quadrature(x, y, np.where(extreme, 0.0, rho))
    if extreme.any():
        value = np.array(value)
        extreme = np.broadcast_to(extreme, value.shape)
        value[extreme] = _by_owen(*(each[extreme] for each in np.broadcast_arrays(x, y, rho)))
        value = np.where(rho == 1, highest, np.where(rho == -1, lowest, value))
    return np.clip(value, lowest, highest)


def _by_quadrature(x: Array, y: Array, rho: Array) -> Array:
    """Integrate the density over the correlation. Points that share one share the nodes too."""
    size = np.abs(rho).max(initial=0)
    nodes, weights = next(rule for most, rule in _RULES.items() if size <= most)
    angle = np.arcsin(rho) / 2
    cross = x * y
    square = (x * x + y * y) / 2
    sines = np.sin(np.multiply.outer(nodes + 1, angle))
    inverses = 1 / (1 - sines**2)
    total = np.zeros(np.broadcast(cross, rho).shape)
    term = np.empty_like(total)
    for sine, inverse, weight in zip(sines, inverses, weights, strict=True):
        np.multiply(cross, sine, out=term)
        term -= square
        term *= inverse
        np.exp(term, out=term)
        term *= weight
        total += term
    return total * (angle / (2 * np.pi))


def _by_owen(x: Array, y: Array, rho: Array) -> Array:
    """Use Owen's (1956) T function. The formula is continuous at zero, but divides by x and y."""
    x = np.where(x == 0, 1e-150, x)
    y = np.where(y == 0, 1e-150, y)
    with np.errstate(all="ignore"):
        root = np.sqrt((1 - rho) * (1 + rho))
        return (
            (scipy.special.ndtr(x) + scipy.special.ndtr(y)) / 2
            - scipy.special.owens_t(x, (y - rho * x) / (x * root))
            - scipy.special.owens_t(y, (x - rho * y) / (y * root))
            - ((x > 0) != (y > 0)) / 2
        )
