"""The one result type of every estimator."""

import warnings
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..distortions import Distortion
from ..laws.base import Law
from ..models import Model
from ..numerics.failure import AccuracyError, is_traced
from .parameters import Space
from .quotes import Quotes
from .solver import Outcome, Solution
from .staging import Values, namespace

_MESSAGES = {
    Outcome.CONVERGED: "converged",
    Outcome.OUT_OF_STEPS: "it ran out of steps; raise `max_steps` or start closer",
    Outcome.STALLED: (
        "no step lowers the error although this is not a minimum, as at the edge of the "
        "parameters that can be valued; try other `starts`, or `bounds` that keep clear of it"
    ),
    Outcome.UNSETTLED: "the weights did not settle, as when the model is wrong; use two steps",
    Outcome.FLAT: "the residuals do not respond to any parameter here; start closer to the data",
    Outcome.UNUSABLE_START: (
        "the residuals are NaN or infinite at the start; check the data, and choose a start with "
        "lighter tails or a milder distortion, since an ask can diverge"
    ),
    Outcome.UNATTAINABLE: "no member of the family attains the target",
}


class CalibrationWarning(UserWarning):
    """A fit did not converge, left a parameter undetermined, or rests on doubtful data."""


class ModelAndDistortion(NamedTuple):
    """What is fitted to quotes."""

    model: Model
    distortion: Distortion


class LawAndDistortion(NamedTuple):
    """What is fitted to samples."""

    law: Law | None
    distortion: Distortion | None


class ExpiryFit(NamedTuple):
    """One row of `Fit.by_expiry`."""

    maturity: float
    forward: float
    discount: float
    quotes: int
    rms_error_in_spreads: float


class Fit(eqx.Module):
    """Fitted parameters, how well they fit, and how far to trust them. `print` it for a summary.

    With concrete inputs a fit that does not converge warns and holds the best point it reached.
    Under a transformation its parameters and their derivatives are NaN.

    Attributes:
        fitted: The start with the fitted values in place.
        names: The free parameters, in the order of the arrays here.
        estimate: The best values reached, converged or not; NaN if the search never left its start.
        covariance: The sandwich estimate of their covariance.
        identified: Whether the data determine each. If not, its standard error is infinite.
        at_bound: Whether each ended on a bound. If so, its standard error is NaN.
        residuals: Fitted less observed, unweighted. For quotes, in spreads: bids, then asks.
        objective: The weighted sum of squares that was minimised.
        steps: How many times the residuals were evaluated.
        j_statistic: Hansen's J, where the weights are efficient; else None.
        degrees_of_freedom: The number of moments less the number of parameters, for that test.
        quotes: The quotes, in a fit to quotes.
    """

    fitted: Any
    estimate: Values
    covariance: Values
    identified: Values
    at_bound: Values
    residuals: Values
    objective: Values
    steps: Values
    _outcome: Values
    names: tuple[str, ...] = eqx.field(static=True)
    _title: str = eqx.field(static=True)
    j_statistic: Values | None = None
    degrees_of_freedom: int | None = eqx.field(static=True, default=None)
    quotes: Quotes | None = None

    @property
    def converged(self) -> Values:
        """Whether the search ended at a minimum."""
        flag = self._outcome == Outcome.CONVERGED
        return flag if is_traced(flag) or np.ndim(flag) else bool(flag)

    @property
    def message(self) -> str:
        """How the search ended, the worst of a batch, in words. It needs concrete values."""
        return _MESSAGES[Outcome(int(np.max(self._outcome)))]

    @property
    def model(self) -> Model:
        """The fitted model."""
        return self._part("model", Model)

    @property
    def law(self) -> Law:
        """The fitted law."""
        return self._part("law", Law)

    @property
    def distortion(self) -> Distortion:
        """The fitted distortion. With one for each expiry, its parameters have that last axis."""
        return self._part("distortion", Distortion)

    @property
    def parameters(self) -> dict[str, Values]:
        """The free parameters by name."""
        values = self.estimate
        if is_traced(values) or np.ndim(self._outcome):
            values = values * namespace(self).where(self.converged, 1, np.nan)[..., None]
        return {name: values[..., i][()] for i, name in enumerate(self.names)}

    @property
    def standard_errors(self) -> dict[str, Values]:
        """The standard error of each free parameter, by name."""
        xp = namespace(self.covariance)
        errors = xp.sqrt(xp.abs(xp.diagonal(self.covariance, axis1=-2, axis2=-1)))
        errors = xp.where(self.at_bound, np.nan, xp.where(self.identified, errors, np.inf))
        return {name: errors[..., i][()] for i, name in enumerate(self.names)}

    @property
    def p_value(self) -> Values | None:
        """The chance of a J this large if the moment conditions hold; None without a J test."""
        if self.j_statistic is None or self.degrees_of_freedom is None:
            return None
        return jax.scipy.special.gammaincc(self.degrees_of_freedom / 2, self.j_statistic / 2)

    @property
    def rms_error_in_spreads(self) -> Values:
        """The root mean square, over all bids and asks, of (fitted - quoted) / quoted spread."""
        return rms_error(self.residuals, self._quotes().weight)

    @property
    def bid(self) -> Values:
        """The fitted bid of each quote."""
        return self._quotes().bid + self.residuals[..., 0, :] * self._quotes().spread

    @property
    def ask(self) -> Values:
        """The fitted ask of each quote."""
        return self._quotes().ask + self.residuals[..., 1, :] * self._quotes().spread

    def by_expiry(self) -> list[ExpiryFit]:
        """The fit to each expiry, nearest first. It needs one concrete fit to quotes."""
        quotes, rows = self._quotes(), []
        for maturity in quotes.maturities:
            here = np.asarray((quotes.maturity == maturity) & (quotes.weight > 0))
            forward, discount = (
                float(np.median(x[here])) for x in (quotes.forward, quotes.discount)
            )
            error = float(rms_error(np.asarray(self.residuals), here))
            rows.append(ExpiryFit(float(maturity), forward, discount, int(here.sum()), error))
        return rows

    def summary(self) -> str:
        """The parameters, their standard errors and the quality of the fit, as text."""
        if is_traced(self):
            return f"{self._title} (traced)"
        if np.ndim(self._outcome):
            count = f"{np.sum(self.converged)} of {np.size(self._outcome)}"
            return f"{self._title}: {count} fits of {', '.join(self.names)} converged"
        ending = f"converged in {self.steps} steps" if self.converged else f"FAILED: {self.message}"
        width = max(map(len, ("parameter", *self.names)))
        lines = [f"{self._title}: {ending}", f"{'parameter':{width}}  {'value':>12}  std. error"]
        for i, (name, error) in enumerate(self.standard_errors.items()):
            note = f"{error:10.3g}" if self.identified[i] else "not identified"
            note = "at a bound" if self.at_bound[i] else note
            lines.append(f"{name:{width}}  {self.estimate[i]:12.6g}  {note}")
        if self.quotes is not None:
            count, error = np.sum(self.quotes.weight > 0), self.rms_error_in_spreads
            lines.append(f"rms error {error:.3g} spreads on {count} quotes")
        if self.j_statistic is not None:
            freedom = f"{self.degrees_of_freedom} degrees of freedom"
            lines.append(f"J = {self.j_statistic:.4g} on {freedom}, p = {self.p_value:.3g}")
        return "\n".join(lines)

    def __repr__(self) -> str:
        return self.summary()

    def _quotes(self) -> Quotes:
        if self.quotes is None:
            raise AttributeError("this fit was not made to quotes")
        return self.quotes

    def _part(self, name: str, kind: type) -> Any:
        nodes = jax.tree.leaves(self.fitted, is_leaf=lambda x: isinstance(x, eqx.Module))
        found = [node for node in nodes if isinstance(node, kind)]
        if not found and kind is Model:
            found = [node.model for node in nodes if hasattr(node, "model")]
        if len(found) != 1:
            raise AttributeError(f"this fit holds {len(found) or 'no'} {name}s; see its `fitted`")
        return found[0]


def rms_error(errors: Values, weight: Values) -> Values:
    """The root mean square of errors in bids and asks, over the quotes that count."""
    xp, used = namespace(errors, weight), weight > 0
    squares = xp.where(used[..., None, :], errors, 0) ** 2
    return xp.sqrt(squares.sum(axis=(-2, -1)) / (2 * used.sum(axis=-1)))


def make_fit(
    title: str,
    space: Space,
    solution: Solution,
    residuals: Values,
    covariance: Values,
    identified: Values,
    **extras: Any,
) -> Fit:
    """Bundle a solution, with NaN wherever it must not pass for an answer."""
    xp, converged = namespace(solution), solution.outcome == Outcome.CONVERGED
    reached = converged | (solution.moved & (solution.outcome < Outcome.FLAT))
    shown = xp.where(converged if is_traced(solution) else reached, 1, np.nan)
    if extras.get("j_statistic") is not None:
        extras["j_statistic"] *= xp.where(converged, 1, np.nan)
    return Fit(
        fitted=on_device(space.tree(solution.x * shown)),
        estimate=solution.x * xp.where(reached, 1, np.nan),
        covariance=covariance * xp.where(converged, 1, np.nan),
        identified=identified,
        at_bound=space.box.touches(solution.x) & reached,
        residuals=residuals * shown,
        objective=(solution.linear.residuals**2).sum() * shown,
        steps=solution.steps,
        _outcome=solution.outcome,
        names=space.names,
        _title=title,
        **extras,
    )


def on_device(tree: Any) -> Any:
    """The same pytree with JAX arrays, as if it had been built by its constructor."""
    return jax.tree.map(lambda x: jnp.asarray(x) if eqx.is_array(x) else x, tree)


def announced(fit: Fit) -> Fit:
    """Raise if a concrete fit found nothing, and warn if what it found is doubtful."""
    if is_traced(fit):
        return fit
    if np.isnan(fit.estimate).all() and fit._outcome != Outcome.OUT_OF_STEPS:
        raise AccuracyError(f"the fit failed: {fit.message}")
    if not fit.converged:
        warnings.warn(f"the fit did not converge: {fit.message}", CalibrationWarning, stacklevel=3)
    elif not np.all(fit.identified):
        loose = ", ".join(n for n, ok in zip(fit.names, fit.identified, strict=True) if not ok)
        warnings.warn(
            f"not identified: other values of {loose} fit as well; hold some of them `fixed` or "
            "add data",
            CalibrationWarning,
            stacklevel=3,
        )
    return fit
