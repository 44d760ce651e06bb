"""Random smooth nonlinear models, each of which can be built from a formula or from a function.

An outcome is known up to a bracket, and its mean in each cell is a link of an index. The kinds add
what makes a search hard.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

import momineq as mi

KINDS = ("plain", "mirrored", "constrained", "unbounded", "misfit", "equalities", "noisy", "curved")
LINKS = {
    "exp({} / 2)": lambda index: np.exp(index / 2),
    "4 * normcdf({} / 2)": lambda index: 4 * special.ndtr(index / 2),
    "({0} + {0} ** 3 / 10)": lambda index: index + index**3 / 10,
}
NAMES = "a", "b", "c", "d"


@dataclass
class Smooth:
    """One model. In cell j the mean is `link` of ``design[j]`` times the parameters."""

    kind: str
    link: str
    design: np.ndarray
    data: dict
    bounds: dict
    constraints: list

    @property
    def equal_cells(self):
        return 2 if self.kind == "equalities" else 0

    def formula(self):
        terms = list(self.bounds)
        if self.kind == "mirrored":
            terms[0] = "a * a"
        lines = []
        for j, row in enumerate(self.design.tolist()):
            index = " + ".join(f"{x} * {term}" for x, term in zip(row, terms, strict=True))
            mean = f"w * {self.link.format(f'({index})')}"
            if j < self.equal_cells:
                lines.append(f"E[(cell == {j}) * (y - {mean})] == 0")
            else:
                lines.append(f"E[(cell == {j}) * (lo - {mean})] <= 0")
                lines.append(f"E[(cell == {j}) * ({mean} - hi)] <= 0")
        return mi.MomentInequalityModel.from_formula(
            "\n".join(lines), self.data, bounds=self.bounds, constraints=self.constraints
        )

    def moments(self, theta, data):
        terms = np.append(theta[0] ** 2, theta[1:]) if self.kind == "mirrored" else theta
        columns = []
        for j, value in enumerate(LINKS[self.link](np.clip(self.design @ terms, -200, 200))):
            inside = data["cell"] == j
            mean = data["w"] * value
            if j < self.equal_cells:
                columns.append(inside * (data["y"] - mean))
            else:
                columns += [inside * (data["lo"] - mean), inside * (mean - data["hi"])]
        return np.column_stack(columns)

    def function(self, wrap=lambda function: function):
        relation = ["=="] * self.equal_cells + ["<="] * 2 * (len(self.design) - self.equal_cells)
        return mi.MomentInequalityModel(
            wrap(self.moments),
            self.data,
            bounds=self.bounds,
            relation=relation,
            constraints=self.constraints,
        )


def draw(seed):
    rng = np.random.default_rng([34, seed])
    kind = KINDS[seed % len(KINDS)]
    size = int(rng.integers(2, 5))
    cells = size + int(rng.integers(1, 4))
    nobs = int(rng.choice([400, 1500]))
    link = list(LINKS)[rng.integers(len(LINKS))]
    design = np.column_stack([np.ones(cells), rng.uniform(-1, 1, (cells, size - 1))]).round(2)
    truth = rng.uniform(-0.8, 0.8, size)
    terms = truth.copy()
    if kind == "mirrored":
        terms[0] = rng.uniform(0.1, 1.2)

    cell = rng.integers(0, cells, nobs)
    means = LINKS[link](design @ terms)
    half = rng.uniform(0.02, 0.3)
    if kind == "misfit":
        half = 0.02
        means = means + rng.normal(size=cells) * np.sqrt(cells / nobs) * 0.8
    w = 1 + rng.normal(size=nobs) * (0.7 if kind == "noisy" else 0.0)
    y = w * means[cell] + 0.6 * rng.normal(size=nobs)
    data = {"cell": cell, "w": w, "y": y}
    data["lo"] = y - 2 * half * rng.random(nobs)
    data["hi"] = y + 2 * half * rng.random(nobs)

    ends = (-np.inf, np.inf) if kind == "unbounded" else (-3.0, 3.0)
    constraints = []
    if kind == "constrained":
        constraints = [f"a + b <= {truth[:2].sum() + 0.05:.3f}", f"b >= {truth[1] - 0.2:.3f}"]
    if kind == "curved":
        relation = "==" if size > 2 and rng.random() < 0.4 else "<="
        constraints = [f"a * a + b * b {relation} {truth[:2] @ truth[:2] + 0.02:.3f}"]
    return Smooth(kind, link, design, data, dict.fromkeys(NAMES[:size], ends), constraints)
