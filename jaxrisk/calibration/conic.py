"""Fit a model and a distortion to bids and asks."""

import itertools
import warnings
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, Unpack, get_args

import equinox as eqx
import jax
import numpy as np

from ..distortions import Distortion
from ..distortions.base import check_distortion
from ..models import Model
from ..numerics.domains import POSITIVE, check_argument, check_unbatched
from ..numerics.failure import ParameterError, is_traced, require_float64
from ..numerics.transforms import is_staged
from .fit import CalibrationWarning, Fit, ModelAndDistortion, announced, make_fit, rms_error
from .inference import invert_information
from .losses import Loss, soften
from .parameters import Packing, Space, pack, parameter_space
from .pricing import Layout, price_quotes
from .quotes import Quotes, check_quotes
from .rows import linearise_rows, linearise_rows_quickly, suits_one_pass
from .solver import FitOptions, Linear, Outcome, Search, Solution, solve, split_options
from .staging import Values, namespace, run, scan, take
from .starts import mild_distortion, starting_distortion, starting_model

Method = Literal["joint", "two-stage"]

# How the errors in a bid and an ask combine into a stage's two residuals.
_BOTH, _MID, _SPREAD = np.eye(2), np.array([[0.5, 0.5], [0, 0]]), np.array([[-1.0, 1], [0, 0]])

_FINEST_SPREAD = 1e-8


class _Stage(NamedTuple):
    mixing: Values
    distorted: Values
    held: Values


class _Errors(eqx.Module):
    """The errors of a model and a distortion on quotes, as a least-squares problem."""

    space: Space
    packing: Packing
    """Of the model with one expiry's distortion."""
    picks: Values
    """For each row of the layout, where its parameters are in the whole vector."""
    quotes: Quotes
    layout: Layout
    stage: _Stage
    loss: Loss
    loss_scale: Values
    program: Callable[..., Values]

    def __call__(self, x: Values) -> Linear:
        quotes, values = self.quotes, self.space.values(x)
        xp = namespace(x, quotes)
        options = {"distorted": self.stage.distorted, "program": self.program}
        priced = price_quotes(self.packing, values[self.picks], quotes, self.layout, **options)
        used = (quotes.weight > 0)[:, None]
        spread = xp.where(used, quotes.spread[:, None], 1)
        quoted = xp.stack([quotes.bid, quotes.ask], axis=1)
        errors = xp.where(used, priced[..., 0] - quoted, 0) / spread
        moves = self.space.spread[self.picks[self.layout.row]]
        slopes = xp.where(used[..., None] & moves.any(axis=2)[:, None], priced[..., 1:], 0)
        slopes = self.stage.mixing @ (slopes @ moves) / spread[..., None]

        soft = soften(errors @ self.stage.mixing.T, self.loss, self.loss_scale)
        root = xp.sqrt(xp.where(used, quotes.weight[:, None], 1))
        root = root * xp.where(quotes.weight >= 0, 1, np.nan)[:, None]
        # A spread that prices cannot resolve would weigh rounding above every other quote.
        root = root * xp.minimum(spread / (_FINEST_SPREAD * quotes.forward[:, None]), 1)
        jacobian = (root * soft.slope)[..., None] * slopes
        informative = (root * xp.where(soft.curvature > 0, soft.curvature, 1) ** 0.5)[..., None]
        informative = xp.where(soft.curvature[..., None] > 0, informative * slopes, 0)
        extra = errors.T, informative.reshape(-1, x.size)
        return Linear((root * soft.residual).ravel(), jacobian.reshape(-1, x.size), extra)


def calibrate(
    model: Model | type[Model],
    distortion: Distortion | type[Distortion],
    quotes: Quotes,
    *,
    method: Method = "joint",
    per_expiry: bool = False,
    loss: Loss = "squared",
    loss_scale: float = 1.0,
    progress: Callable[[int, float], None] | None = None,
    **options: Unpack[FitOptions],
) -> Fit:
    """Minimise the sum, over bids and asks, of ((fitted - quoted) / quoted spread)^2.

    It needs float64. It runs under `jit` and `vmap`, and the result is differentiable in the
    quotes.

    Args:
        model: The start, or a class such as `Heston` for a start read from the quotes.
        distortion: The start, or a class such as `MinMaxVar`.
        quotes: The quotes.
        method: "joint", or "two-stage" to fit the model's plain prices to the mids and then the
            distortion to the spreads.
        per_expiry: Give each of `quotes.maturities`, which must be concrete, its own distortion.
        loss: "huber" or "cauchy" to limit the pull of stale quotes.
        loss_scale: The error, in spreads, beyond which a robust loss gives way.
        progress: Called after each step with its number and the rms error in spreads so far.
            Under a transformation it is not called.
        **options: The keywords that every estimator takes.

            - `fixed`: Names to hold at their start, or a mapping from names to values. A name is
              a parameter, such as "kappa", or a whole part, such as "model".
            - `bounds`: A mapping from names to (low, high), with None for no bound. A start
              outside them is moved inside.
            - `optimizer`: An Optax optimiser to use in place of Levenberg-Marquardt.
            - `starts`: How many starts to try: the one given, and seeded ones around it.
            - `max_steps`: The evaluations allowed from each start: 200, or 5000 with Optax.
            - `tolerance`: Stop once the sum can fall by no more than this share.

    Raises:
        AccuracyError: If the search cannot leave its start.

    Warns:
        CalibrationWarning: If it does not converge, a parameter is not identified, or the options
            are American.
    """
    require_float64("`calibrate`")
    check_quotes(quotes)
    check_choice("method", method, Method)
    check_choice("loss", loss, Loss)
    check_argument("loss_scale", loss_scale, POSITIVE)
    fixed, bounds, search = split_options(options, tolerance=1e-8)
    model = starting_model(model, quotes) if isinstance(model, type) else model
    if isinstance(distortion, type):
        distortion = starting_distortion(distortion, quotes)
    check_model(model)
    check_distortion(distortion)
    warn_if_american(quotes)

    single = ModelAndDistortion(model, distortion)
    packing, values = pack(single)
    mild = ModelAndDistortion(model, mild_distortion(distortion))
    tree, picks, expiry = single, np.arange(values.size)[None], np.zeros(len(quotes), int)
    if per_expiry:
        if is_traced(quotes.maturity):
            raise ParameterError("per_expiry needs concrete maturities; map over the prices alone")
        maturities, expiry = np.unique(quotes.maturity, return_inverse=True)
        tree, mild = (_for_each_expiry(pair, maturities.size) for pair in (single, mild))
        picks = _picks(tree, maturities.size)
    space = parameter_space(tree, fixed, bounds, batched=True)

    of_model = np.array([root == "model" for root in space.roots])
    stages = _Stage(_BOTH[None], np.array([True]), np.zeros((1, of_model.size), bool))
    if method == "two-stage":
        held = np.stack([~of_model, of_model])
        stages = _Stage(np.stack([_MID, _SPREAD]), np.array([False, True]), held)
    refuge = pack(mild)[1][np.array(space.free)]
    title = f"{type(model).__name__} and {type(distortion).__name__} fitted to quotes"
    progress = None if is_staged(space, quotes) else progress
    arguments = space, packing, picks, expiry, quotes, stages, loss, np.asarray(float(loss_scale))
    program = linearise_rows_quickly if suits_one_pass(*single) else linearise_rows
    return announced(run(_fit, title, *arguments, program, search, refuge, progress))


def check_choice(name: str, value: str, choices: Any) -> None:
    """Raise unless a value is one of a `Literal`'s."""
    if not isinstance(value, str) or value not in get_args(choices):
        listed = ", ".join(map(repr, get_args(choices)))
        raise ParameterError(f"{name} must be one of {listed}, got {value!r:.60}")


def check_model(model: Model) -> None:
    """Raise unless this is one model."""
    if not isinstance(model, Model):
        raise TypeError(f"expected a model such as `Heston(...)`, got {model!r:.80}")
    check_unbatched(model)


def warn_if_american(quotes: Quotes) -> None:
    """Warn the caller's caller that early exercise is not modelled."""
    if not is_traced(quotes.american) and quotes.american:
        warnings.warn(
            "these options are American but are priced as European, which overstates the "
            "volatility of those worth exercising early; prefer short maturities",
            CalibrationWarning,
            stacklevel=3,
        )


def _for_each_expiry(pair: ModelAndDistortion, count: int) -> ModelAndDistortion:
    def repeated(x: Any) -> Any:
        return namespace(x).stack([x] * count) if eqx.is_inexact_array(x) else x

    return pair._replace(distortion=jax.tree.map(repeated, pair.distortion))


def _picks(tree: ModelAndDistortion, count: int) -> Values:
    """For each expiry, the places in the whole vector of the model and of its distortion."""
    packing, values = pack(tree)
    model, distortions = packing.unpack(np.arange(values.size, dtype=float))
    own = [leaf for leaf in jax.tree.leaves(distortions) if eqx.is_inexact_array(leaf)]
    return np.stack([pack((model, take(own, i)))[1] for i in range(count)]).astype(int)


def _fit(
    title: str,
    space: Space,
    packing: Packing,
    picks: Values,
    expiry: Values,
    quotes: Quotes,
    stages: _Stage,
    loss: Loss,
    loss_scale: Values,
    program: Callable[..., Values],
    search: Search,
    refuge: Values,
    progress: Callable[[int, float], None] | None,
) -> Fit:
    xp, layout, counter = namespace(space), Layout.by_expiry(quotes), itertools.count(1)
    picks = picks[expiry[layout.members[:, 0]]]

    def report(linear: Linear) -> None:
        assert progress is not None
        progress(next(counter), float(rms_error(linear.extra[0], quotes.weight)))

    def one_stage(carry: tuple, stage: _Stage) -> tuple[tuple, tuple[Solution, Values]]:
        start, influence = carry
        problem = _Errors(space, packing, picks, quotes, layout, stage, loss, loss_scale, program)
        box = space.box.holding(stage.held, start)
        found = solve(problem, start, box, search, refuge=refuge, report=progress and report)
        residuals, jacobian, (_, informative) = found.linear
        inverse, identified = invert_information(informative, box, found.x)
        # A quote's bid and ask err together, and a second stage inherits the errors of the first.
        scores = (residuals[:, None] * jacobian).reshape(len(quotes), 2, -1).sum(axis=1)
        scores = scores - influence @ (informative.T @ informative)
        return (found.x, influence + scores @ inverse), (found, identified)

    nothing = xp.zeros((len(quotes), space.start.size))
    (_, influence), (found, identified) = scan(one_stage, (space.start, nothing), stages)
    settled = found.moved | (found.outcome == Outcome.CONVERGED)
    last = take(found, -1)._replace(
        outcome=found.outcome.max(), steps=found.steps.sum(), moved=settled.all()
    )
    count = (quotes.weight > 0).sum()
    spare = count - space.start.size
    covariance = influence.T @ influence * count / xp.where(spare > 0, spare, np.nan)
    errors = last.linear.extra[0]
    return make_fit(title, space, last, errors, covariance, identified.all(axis=0), quotes=quotes)
