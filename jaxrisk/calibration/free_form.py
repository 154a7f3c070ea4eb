"""The concave piecewise-linear distortion that best explains a set of quotes."""

import warnings
from typing import Literal

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike

from ..distortions import ExpectedShortfall, PiecewiseLinear
from ..models import Model
from ..numerics.domains import OPEN_UNIT, as_float, check, check_argument
from ..numerics.failure import ParameterError, is_traced, require_float64
from .box import Box, minimise_quadratic
from .conic import check_choice, check_model, warn_if_american
from .fit import CalibrationWarning, Fit, ModelAndDistortion, announced, on_device
from .inference import invert_information
from .parameters import pack
from .pricing import Layout, price_quotes
from .quotes import Quotes, check_quotes
from .rows import price_rows
from .solver import Outcome
from .staging import Values, constant, namespace, run, scan

Match = Literal["quotes", "spreads"]

# Options far from the money see psi only next to 0 and 1, so the knots are even in the log-odds.
_LEVELS = 1 / (1 + np.exp(-np.concatenate([[-14, -12, -10], np.arange(-8.5, 7.1, 0.5)])))
# Spreads see only psi(u) + psi(1 - u), so a faint pull toward the mids settles the rest.
_SPREAD_THEN_MID = np.array([[-1, 1e-4], [1, 1e-4]])


def calibrate_free_form(
    model: Model,
    quotes: Quotes,
    *,
    levels: ArrayLike | None = None,
    mass_at_zero: bool = False,
    match: Match = "quotes",
) -> Fit:
    """The best concave `PiecewiseLinear` distortion with knots at `levels`, for a given model.

    Such a distortion is a mixture of expected shortfalls, and prices are linear in its weights.
    The fit is therefore a convex problem, solved exactly and with no start. Its parameters are the
    values of psi at the knots; their standard errors take the knots in use as given.

    Args:
        model: The model, which is held fixed.
        quotes: The quotes.
        levels: Concrete increasing levels in (0, 1). The default is 35, from 1e-6 to 0.999.
        mass_at_zero: Allow weight on the worst case. Any such weight makes a call's ask infinite,
            so only a fit to puts alone can use it.
        match: "quotes" to fit bids and asks as `calibrate` does, or "spreads" to fit ask - bid.
            Spreads determine only psi(u) + psi(1 - u); the mids then break the tie.
    """
    require_float64("`calibrate_free_form`")
    check_model(model)
    check(model)
    check_quotes(quotes)
    check_choice("match", match, Match)
    if is_traced(levels):
        raise ParameterError("levels must be concrete")
    knots = _LEVELS if levels is None else np.asarray(levels, float)
    check_argument("levels", knots, OPEN_UNIT)
    if knots.ndim != 1 or not knots.size or np.any(np.diff(knots) <= 0):
        raise ParameterError(f"levels must be a strictly increasing list, got {levels!r:.80}")
    warn_if_american(quotes)
    concrete = not is_traced(quotes.is_call, quotes.weight)
    if mass_at_zero and concrete and np.any(quotes.is_call & (quotes.weight > 0)):
        warnings.warn(
            "mass at zero would make the ask of every call infinite, so it is 0; to estimate it, "
            "fit `quotes.select(~quotes.is_call)`",
            CalibrationWarning,
            stacklevel=2,
        )
    shortfall = ExpectedShortfall(tail=0.5)
    template = PiecewiseLinear(*map(as_float, (knots, knots, np.zeros(()))))
    return announced(run(_fit, model, shortfall, template, quotes, bool(mass_at_zero), match))


def _fit(
    model: Model,
    shortfall: ExpectedShortfall,
    template: PiecewiseLinear,
    quotes: Quotes,
    mass_at_zero: bool,
    match: Match,
) -> Fit:
    xp, used = namespace(model, quotes), quotes.weight > 0
    levels = constant(template.levels)
    tails = xp.concatenate([xp.zeros(1), levels, xp.ones(1)])
    quoted = xp.stack([quotes.bid, quotes.ask], axis=1)
    errors = (_shortfall_prices(model, shortfall, quotes, tails) - quoted) / quotes.spread[:, None]
    errors = xp.where(used[:, None], errors, 0)
    misses = errors if match == "quotes" else errors @ _SPREAD_THEN_MID
    design = (misses * xp.sqrt(xp.where(used, quotes.weight, 1))[:, None]).reshape(tails.size, -1).T
    sound = xp.isfinite(design).all() & (quotes.weight >= 0).all()
    allowed = (tails > 0) | (mass_at_zero & ~(quotes.is_call & used).any())
    weights = _closest_mixture(xp.where(sound, design, 1), allowed) * xp.where(sound, 1, np.nan)

    # psi at 0+ and at each knot, for each shortfall.
    basis = xp.minimum(tails[:-1, None] / xp.where(tails > 0, tails, 1), 1)
    basis = xp.where(tails > 0, basis, 1)
    values = xp.minimum(basis @ weights, 1)
    fitted = eqx.tree_at(lambda p: (p.values, p.mass_at_zero), template, (values[1:], values[0]))
    residuals = design @ weights
    covariance = basis @ _covariance(design, weights, residuals, len(quotes)) @ basis.T
    shown = slice(0 if mass_at_zero else 1, None)
    names = ("mass_at_zero", *(f"values[{i}]" for i in range(levels.size)))[shown]
    return Fit(
        fitted=on_device(ModelAndDistortion(model, fitted)),
        estimate=values[shown],
        covariance=covariance[shown, shown],
        identified=xp.ones(len(names), bool),
        at_bound=((values <= 0) | (values >= 1))[shown],
        residuals=xp.tensordot(weights, errors, 1).T,
        objective=residuals @ residuals,
        steps=xp.asarray(1),
        _outcome=xp.where(sound, Outcome.CONVERGED, Outcome.UNUSABLE_START),
        names=names,
        _title=f"A free-form distortion fitted to {match} under {type(model).__name__}",
        quotes=quotes,
    )


def _shortfall_prices(
    model: Model, shortfall: ExpectedShortfall, quotes: Quotes, tails: Values
) -> Values:
    """The bid and the ask of each quote under each tail, the first of which is the worst case."""
    xp, layout = namespace(model, quotes), Layout.by_expiry(quotes)
    packing, values = pack(ModelAndDistortion(model, shortfall))

    def under(_: None, tail: Values) -> tuple[None, Values]:
        own = xp.append(values[:-1], tail)
        return None, price_quotes(packing, own, quotes, layout, program=price_rows)

    # A put pays at most its strike. With a call among the quotes this entry has no weight.
    worst = xp.stack([0 * quotes.strike, quotes.discount * quotes.strike], axis=1)
    return xp.concatenate([worst[None], scan(under, None, tails[1:])[1]])


def _closest_mixture(design: Values, allowed: Values) -> Values:
    """The weights, summing to 1, that minimise |design @ weights|.

    The v >= 0 that minimises |design @ v|^2 + (sum(v) - 1)^2 is a multiple of them.
    """
    xp, size = namespace(design), allowed.size
    design = design / (constant((design[:, -1] ** 2).sum()) ** 0.5 + 1e-3)
    curvature = design.T @ design + 1
    ceiling = xp.where(allowed, np.inf, 0)
    support = minimise_quadratic(constant(curvature), -xp.ones(size), xp.zeros(size), ceiling) > 0
    # Solving again on the support gives the derivatives.
    unit = constant(xp.diagonal(curvature)) ** -0.5
    reduced = xp.where(support[:, None] & support, curvature * xp.outer(unit, unit), xp.eye(size))
    v = unit * xp.linalg.solve(reduced + 1e-14 * xp.eye(size), unit * support)
    v = xp.where(v > 0, v, 0)
    return v / v.sum()


def _covariance(design: Values, weights: Values, residuals: Values, count: int) -> Values:
    """The sandwich covariance of the weights in use, the largest taking up the others' changes."""
    xp, size = namespace(design), weights.size
    largest = xp.arange(size) == xp.argmax(weights)
    moves = (xp.eye(size) - largest[:, None]) * (weights > 0)
    open_ended = xp.full(size, np.inf)
    jacobian, box = design @ moves, Box(-open_ended, open_ended, -open_ended, open_ended)
    inverse, _ = invert_information(jacobian, box, xp.zeros(size))
    scores = (residuals[:, None] * jacobian).reshape(count, -1, size).sum(axis=1)
    influence = scores @ inverse @ moves.T
    return influence.T @ influence
