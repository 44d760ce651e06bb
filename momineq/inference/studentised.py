"""The moments in use, their variance, and their t values. Nothing here searches."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..covariance.guards import Padded, Padding
from ..covariance.skewness import Skew
from ..exceptions import InputError, listing
from ..moments.base import Covariance, Moments, VarianceEstimator, studentise
from ..moments.dependence import Independent
from ..moments.extra_noise import ExtraNoise, NoisyCovariance
from ..moments.layout import Structure
from ..numerics.base import Array, in_chunks
from ..numerics.solvers.least_squares import sum_of_squares
from ..numerics.space import ParameterSpace
from ..support import progress
from ..support.notes import Note


@dataclass(frozen=True, eq=False)
class Guards:
    """What is added to the paper's variance."""

    padding: Padding | None = None  # only for a method that inverts the covariance
    skew: Skew | None = None


class Studentised:
    """Moments, a variance for them, and the parameter space.

    Parameters
    ----------
    moments : Moments
        Those that vary in the sample.
    structure : Structure
        How the parameters enter.
    space : ParameterSpace
        The parameter space.
    probes : ndarray
        Points spread over it. Searches start from the first.
    vce : VarianceEstimator
        Which variance to use.
    notes : sequence of Note
        What a reader should know about that variance.
    noise : ExtraNoise, optional
        Noise from outside the rows.
    guards : callable, optional
        Gives the `Guards`. They may evaluate the moments, so it is called only when needed.
    """

    def __init__(
        self,
        moments: Moments,
        structure: Structure,
        space: ParameterSpace,
        probes: Array,
        vce: VarianceEstimator,
        notes: Sequence[Note] = (),
        noise: ExtraNoise | None = None,
        guards: Callable[[], Guards] = Guards,
    ) -> None:
        self.structure = structure
        self.space = space
        self.probes = probes
        self.vce = vce
        self._all = moments
        self._notes = notes
        self._noise = noise
        self._find_guards = guards
        self.nobs = moments.layout.nobs
        self.units = vce.dependence.units
        self.unit_name = vce.dependence.unit_name
        self.given = moments.layout.size  # before any is left out for lack of a variance
        self.given_equalities = int(moments.layout.equality.sum())

    @cached_property
    def _usable(self) -> tuple[Moments, Covariance, list[Note], Array | slice]:
        """The moments that have a standard error, their covariance, notes and index."""
        moments = self._all
        covariance = self._all.covariance(self.vce)
        if not self.vce.centres_in_cells and self.unit_name == "rows":
            return moments, covariance, [], slice(None)
        keep: Array = covariance.variance(self.probes[:1])[0] > 0
        if self._noise and not keep.all():
            keep |= self._noise.variance(self.probes[:2]).any(axis=0)
        if not keep.all():
            # A step function may vary only between the probes: it then has no variance at all.
            plain = moments.covariance(VarianceEstimator(Independent(moments.layout)))
            keep = np.any(covariance.variance(self.probes), axis=0)
            keep |= ~np.any(plain.variance(self.probes), axis=0)
        if keep.all():
            return moments, covariance, [], slice(None)
        cause = (
            f"they do not vary between {self.unit_name}"
            if self.unit_name != "rows"
            else "they do not vary once the conditioning variables are held fixed"
        )
        names = listing(moments.layout.names[~keep])
        if not keep.any():
            raise InputError(f"No moment has a standard error, since {cause}: {names}.")
        moments = moments.select(keep)
        left_out = f"Moments left out for lack of a standard error, since {cause}: {names}."
        return (moments, moments.covariance(self.vce), [Note(left_out, warn=True)], keep)

    @cached_property
    def _guards(self) -> Guards:
        return self._find_guards()

    @cached_property
    def skew(self) -> Skew | None:
        """The correction for skewness, if there is one."""
        skew = self._guards.skew
        return skew and skew.select(self.kept)

    @cached_property
    def moments(self) -> Moments:
        """The moments in use."""
        moments = self._usable[0]
        return moments if self.skew is None else moments.moved(self.skew.shift)

    @cached_property
    def covariance(self) -> Covariance:
        """The covariance of their means."""
        moments, covariance = self._usable[:2]
        padding = self._guards.padding
        if padding is not None and padding.acts:
            covariance = Padded(covariance, moments.layout, padding.select(self.kept))
        if self._noise is not None:
            covariance = NoisyCovariance(covariance, self._noise.select(self.kept))
        return covariance if self.skew is None else NoisyCovariance(covariance, self.skew)

    @property
    def notes(self) -> list[Note]:
        """What the user should know about the moments in use."""
        guards = [guard for guard in (self._guards.padding, self._guards.skew) if guard is not None]
        return [*self._usable[2], *self._notes, *(note for guard in guards for note in guard.notes)]

    @property
    def kept(self) -> Array | slice:
        """Which of the model's moments are in use, as an index into all of them."""
        return self._usable[3]

    @property
    def equality(self) -> Array:
        """Which moments are equalities."""
        return self._usable[0].layout.equality

    @property
    def is_linear(self) -> bool:
        """Whether the moments and the constraints are all linear."""
        return self.structure.is_linear and self.space.is_polyhedron

    @cached_property
    def width(self) -> int:
        """About how many numbers must be held in memory to evaluate one point."""
        return max(getattr(self.moments, "width", 0), 8 * self.moments.layout.size)

    def t_values(self, points: Array) -> Array:
        """Divide the means by their standard errors: (points, moments)."""
        progress.tick()
        return in_chunks(
            lambda part: studentise(
                self.moments.mean(part), np.sqrt(self.covariance.variance(part))
            ),
            points,
            self.width,
        )

    def criterion(self, points: Array) -> Array:
        """Give the sum of the squared violations, in standard errors: (points,)."""
        return sum_of_squares(self.t_values(points), self.equality)

    @cached_property
    def slopes(self) -> Array:
        """The slopes of the means, where the moments are linear: (moments, parameters)."""
        size = self.probes.shape[1]
        return self.moments.slopes(self.probes[:1], np.arange(size), np.ones(size))[0]

    def errors_near(self, point: Array) -> Array:
        """Give the standard errors at a point. A moment with none takes one from elsewhere."""
        errors = np.sqrt(self.covariance.variance(point[None])[0])
        # A moment that is proportional to its own noise has none where it binds.
        faint = errors < 1e-9 * np.sqrt(self.covariance.variance(self.probes[:1])[0])
        if faint.any():
            faint &= is_proportional(self.t_values(self.probes))
        if (faint | (errors == 0)).any():
            return np.where((errors > 0) & ~faint, errors, self.largest_errors)
        return errors

    @cached_property
    def largest_errors(self) -> Array:
        """Each moment's largest standard error at the probes."""
        around = np.sqrt(self.covariance.variance(self.probes)).max(axis=0)
        return np.where(around > 0, around, self.nobs**-0.5)


def is_proportional(t: Array) -> Array:
    """Mark the moments that are data times a function of the parameters.

    The t value of such a moment has the same size wherever the function is not zero. `t` has the
    shape (points, moments).
    """
    size = np.abs(t)
    same = size > (1 - 1e-6) * np.median(size, axis=0)
    zero = size < 1e-6
    same &= size < (1 + 1e-6) * np.median(size, axis=0)
    return (same | zero).all(axis=0) & ((same & ~zero).sum(axis=0) > 2)
