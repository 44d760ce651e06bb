"""Models of treatment effects that the data only bound."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Literal, Self

from ..data.frames import Table
from ..estimands.base import Estimand
from ..estimands.treatment.imperfect_iv import ImperfectInstruments
from ..estimands.treatment.lee.estimand import lee_bounds
from ..estimands.treatment.manski import Manski
from ..estimands.treatment.manski_input import DIRECTIONS, Assumptions
from ..exceptions import InputError
from ..formula.source import callers_names, read_absorb
from ..moments.function import as_numbers
from ..support import checks
from ..support.notes import one_question
from .moment_model import MomentInequalityModel


class _FormulaOnly(MomentInequalityModel):
    """A model that only `from_formula` builds."""

    def __init__(self, *_: Any, **__: Any) -> None:
        raise InputError(
            f"Build this model with {type(self).__name__}.from_formula(formula, data)."
        )

    # Estimates make a plain model, whichever class is asked.
    from_estimates = MomentInequalityModel.from_estimates  # type: ignore[assignment]

    @classmethod
    def _built(
        cls,
        build: Callable[[Table], Estimand],
        data: Any,
        weights: Any,
        freq_weights: Any,
        subset: Any,
    ) -> Self:
        """Build the model on the user's data. Its warnings are raised once each."""
        row_weights = {"weights": weights, "freq_weights": freq_weights}
        with one_question():
            return cls._on_table(build, Table(data, subset, "drop", row_weights))


class LeeBounds(_FormulaOnly):
    """Bounds on the effect of a random treatment, when it also changes whose outcome is seen.

    The effect is the average for those who would respond in either arm ([Lee]_).
    """

    @classmethod
    def from_formula(  # type: ignore[override]
        cls,
        formula: str,
        data: Any,
        *,
        strata: Any = None,
        cells: Any = None,
        trim: Literal["auto", "treated", "control"] = "auto",
        weights: Any = None,
        freq_weights: Any = None,
        subset: Any = None,
    ) -> Self:
        """Build the model from ``"outcome ~ treatment"``.

        Parameters
        ----------
        formula : str
            The outcome is missing for those who did not respond. The treatment is 0 or 1. With
            several arms write ``C(arm)``, and each is compared with the first, or with the one in
            ``C(arm, Treatment("control"))``.
        data : DataFrame
            Everyone who was randomised, whether they responded or not.
        strata : str, list of str or array_like, optional
            The blocks of the randomisation, of any size. They weight the rows. By default `cells`.
        cells : str, list of str or array_like, optional
            Baseline covariates that tighten the bounds. Each cell is bounded alone, and the bounds
            are averaged. Cells with under 10 rows in an arm are pooled.
        trim : {"auto", "treated", "control"}
            The arm that responds more. ``"auto"`` reads that from the data, in each cell.
        weights : str or array_like, optional
            Sampling weights: a column's name, or one for each row.
        freq_weights : str or array_like, optional
            How many times each row was seen.
        subset : array_like, optional
            The rows to use: a boolean mask, or labels of the index.

        Returns
        -------
        LeeBounds

        Examples
        --------
        >>> import momineq as mi
        >>> data = {"y": [1, 2, 3, None] * 50 + [2, 3, 4, 9] * 50, "d": [0] * 200 + [1] * 200}
        >>> mi.LeeBounds.from_formula("y ~ d", data).fit().identified_set.round(2)
           lower  upper
        d    1.0   3.33
        """
        checks.choice("trim", trim, ("auto", "treated", "control"))
        build = partial(lee_bounds, formula, strata, cells, trim, callers_names(formula))
        return cls._built(build, data, weights, freq_weights, subset)


class ManskiBounds(_FormulaOnly):
    """Bounds on an average treatment effect, under assumptions that you add one at a time.

    The assumptions are those of [ManskiPepper]_ and [BalkePearl]_. The parameters are the effect,
    which has the treatment's name, and the two mean potential outcomes.
    """

    @classmethod
    def from_formula(  # type: ignore[override]
        cls,
        formula: str,
        data: Any,
        *,
        support: tuple[float, float] | None = None,
        response: Literal["increasing", "decreasing"] | None = None,
        selection: Literal["increasing", "decreasing", "random"] | None = None,
        instrument: Literal["mean", "increasing", "decreasing", "independent"] | None = None,
        contrast: tuple[Any, Any] | None = None,
        cells: Any = None,
        weights: Any = None,
        freq_weights: Any = None,
        subset: Any = None,
    ) -> Self:
        """Build the model from ``"outcome ~ treatment"`` or ``"outcome ~ treatment | instrument"``.

        Parameters
        ----------
        formula : str
            A missing outcome may lie anywhere in `support`.
        data : DataFrame
            A pandas or polars frame, or a dict of arrays.
        support : (float, float), optional
            The least and greatest values that the outcome could take. It is required unless the
            other assumptions leave no use for it.
        response : {"increasing", "decreasing"}, optional
            Monotone treatment response: how each person's outcome moves with the treatment.
        selection : {"increasing", "decreasing", "random"}, optional
            Monotone treatment selection: how mean potential outcomes differ between those who took
            more of the treatment and those who took less.
        instrument : {"mean", "increasing", "decreasing", "independent"}, optional
            Mean potential outcomes do not depend on the instrument, or are monotone in it; or, for
            a binary outcome and treatment, potential outcomes are independent of it.
        contrast : pair, optional
            The treatment, and the one that it is compared with. By default a binary one's 1 and 0.
        cells : int, str or array_like, optional
            A number of bins for the instrument, by default five; or labels that group its values.
            Any other labels are cells of covariates, within which the assumptions hold.
        weights : str or array_like, optional
            Sampling weights: a column's name, or one for each row.
        freq_weights : str or array_like, optional
            How many times each row was seen.
        subset : array_like, optional
            The rows to use: a boolean mask, or labels of the index.

        Returns
        -------
        ManskiBounds

        Examples
        --------
        >>> import momineq as mi
        >>> data = {"y": [0, 0, 1, 0, 1, 1] * 50, "d": [0, 0, 0, 1, 1, 1] * 50}
        >>> model = mi.ManskiBounds.from_formula("y ~ d", data, support=(0, 1))
        >>> model.fit().identified_set.loc["d"].round(2).tolist()
        [-0.33, 0.67]
        """
        if response is not None:
            checks.choice("response", response, DIRECTIONS)
        if selection is not None:
            checks.choice("selection", selection, (*DIRECTIONS, "random"))
        if instrument is not None:
            checks.choice("instrument", instrument, ("mean", *DIRECTIONS, "independent"))
        if support is not None:
            ends = as_numbers(support, "support")
            if ends.shape != (2,) or not ends[0] < ends[1]:
                raise InputError(f"support must be (least, greatest), not {support!r}.")
            support = float(ends[0]), float(ends[1])
        assumptions = Assumptions(support, response, selection, instrument, contrast)
        build = partial(Manski, formula, cells, assumptions, callers_names(formula))
        return cls._built(build, data, weights, freq_weights, subset)


class ImperfectIV(_FormulaOnly):
    """Bounds on the coefficient of one endogenous regressor, when its instruments may be invalid.

    Either an instrument's direct effect is bounded ([ConleyHansenRossi]_), or its correlation with
    the error is signed ([NevoRosen]_). The intervals hold with weak instruments.
    """

    @classmethod
    def from_formula(  # type: ignore[override]
        cls,
        formula: str,
        data: Any,
        *,
        direct_effect: Any = None,
        correlation: Literal["positive", "negative"] | None = None,
        less_endogenous: bool = True,
        absorb: str | Sequence[str] | None = None,
        weights: Any = None,
        freq_weights: Any = None,
        subset: Any = None,
    ) -> Self:
        """Build the model from ``"y ~ x + w | z + w"``, with the controls on both sides of the bar.

        Parameters
        ----------
        formula : str
            The one regressor that is not after the bar is endogenous.
        data : DataFrame
            A pandas or polars frame, or a dict of arrays.
        direct_effect : (float, float) or dict, optional
            The range of each instrument's own coefficient in the outcome's equation, or a range for
            each by name. ``(0, 0)`` is a valid instrument.
        correlation : {"positive", "negative"}, optional
            The sign that the regressor's and the instruments' correlations with the error share.
        less_endogenous : bool, default True
            With `correlation`: no instrument is more correlated with the error than the regressor.
        absorb : str or list of str, optional
            Columns of fixed effects.
        weights : str or array_like, optional
            Sampling weights: a column's name, or one for each row.
        freq_weights : str or array_like, optional
            How many times each row was seen.
        subset : array_like, optional
            The rows to use: a boolean mask, or labels of the index.

        Returns
        -------
        ImperfectIV
        """
        if (direct_effect is None) == (correlation is None):
            raise InputError(
                "Give either direct_effect=(low, high), or correlation='positive' or 'negative'. "
                "They are different assumptions."
            )
        if correlation is not None:
            checks.choice("correlation", correlation, ("positive", "negative"))
        checks.choice("less_endogenous", less_endogenous, (True, False))
        if not less_endogenous and correlation is None:
            raise InputError(
                "less_endogenous goes with `correlation`, and not with `direct_effect`."
            )
        build = partial(
            ImperfectInstruments,
            formula,
            direct_effect,
            correlation,
            less_endogenous,
            read_absorb(absorb),
            callers_names(formula),
        )
        return cls._built(build, data, weights, freq_weights, subset)
