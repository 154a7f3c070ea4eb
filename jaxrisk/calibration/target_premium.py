"""The member of a family of distortions that gives a target premium."""

from typing import Any, Unpack

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from ..distortions import Distortion
from ..distortions.base import check_distortion
from ..laws.base import Law
from ..measures.expectation import Outcomes, evaluate_sides
from ..numerics.domains import REAL, as_float, check_argument
from ..numerics.failure import AccuracyError, ParameterError, is_traced, require_float64
from ..payoffs import Payoff
from .fit import Fit, LawAndDistortion, announced, make_fit
from .parameters import Space, parameter_space
from .solver import FitOptions, Linear, Outcome, Search, solve, split_options
from .staging import Values, constant, namespace, on_host, run, scan
from .starts import distortion_like_wang

_LADDER = np.arange(-12.0, 13, 3)
_HALVINGS = 24


class _Gap(eqx.Module):
    """The premium less its target."""

    space: Space
    loss: Any
    payoff: Payoff | None
    target: Values

    @eqx.filter_jit
    def _linearise(self, x: Array) -> Linear:
        def gap(x: Array) -> tuple[Array, Array]:
            distortion = self.space.tree(x).distortion
            (ask,) = evaluate_sides(self.loss, distortion, self.payoff, ("ask",))
            return (ask.value[None] - self.target,) * 2

        jacobian, value = jax.jacfwd(gap, has_aux=True)(x)
        return Linear(value, jacobian)

    def __call__(self, x: Values) -> Linear:
        return on_host(self._linearise(x))


def calibrate_premium(
    loss: Outcomes,
    distortion: Distortion | type[Distortion],
    target: ArrayLike,
    *,
    payoff: Payoff | None = None,
    **options: Unpack[FitOptions],
) -> Fit:
    """The distortion psi of a family for which `premium(loss, psi)` is `target`.

    The fit is exact, so its standard error is zero.

    Args:
        loss: A law, or a sample.
        distortion: A family such as `Wang`, or a member with all but one parameter `fixed`.
        target: The premium.
        payoff: Price payoff(loss), such as a layer, in place of the loss.
        **options: The keywords of every estimator; see `calibrate`.

    Raises:
        AccuracyError: If no member of the family gives that premium.

    Examples:
        >>> fit = jrk.calibrate_premium([1.0, 2.0, 3.0, 4.0], jrk.ExpectedShortfall, 3.5)
        >>> fit.distortion
        ExpectedShortfall(tail=0.5)
    """
    require_float64("`calibrate_premium`")
    if isinstance(distortion, type):
        distortion = distortion_like_wang(distortion, 0.3)
    check_distortion(distortion)
    target, loss = as_float(target), loss if isinstance(loss, Law) else as_float(loss)
    check_argument("target", target, REAL)
    if target.ndim or (payoff is not None and payoff.shape) or getattr(loss, "ndim", 1) != 1:
        raise ParameterError("give one loss and one target; use `jax.vmap` for several")
    if not isinstance(loss, Law) and not (
        loss.size and (is_traced(loss) or np.isfinite(loss).all())
    ):
        raise ParameterError("the sample of losses must be finite and not empty")
    fixed, bounds, search = split_options(options, tolerance=1e-16)
    space = parameter_space(LawAndDistortion(None, distortion), fixed, bounds)
    if len(space.names) != 1:
        raise ParameterError(
            f"one premium determines one parameter; hold all but one of {', '.join(space.names)} "
            "`fixed`"
        )
    title = f"{type(distortion).__name__} fitted to a premium"
    fit, lowest, highest = run(_fit, title, _Gap(space, loss, payoff, target), search)
    if not is_traced(fit) and fit._outcome == Outcome.UNATTAINABLE and lowest <= highest:
        raise AccuracyError(
            f"no {type(distortion).__name__} gives a premium of {float(target):g}: those tried "
            f"gave {lowest:g} to {highest:g}; choose a target between the mean and the largest loss"
        )
    return announced(fit)


def _fit(title: str, gap: _Gap, search: Search) -> tuple[Fit, Values, Values]:
    space, xp = gap.space, namespace(gap)
    start, gaps = _bracketed(constant(gap))
    found = solve(gap, start, space.box, search)

    finite = xp.isfinite(gaps)
    lowest, highest = xp.where(finite, gaps, np.inf).min(), xp.where(finite, gaps, -np.inf).max()
    typical = xp.sort(xp.where(finite, abs(gaps), 0)[: _LADDER.size])[_LADDER.size // 2]
    met = abs(found.linear.residuals[0]) <= 1e-8 * xp.maximum(abs(gap.target), 0.01 * typical)
    failure = xp.where(found.outcome == Outcome.OUT_OF_STEPS, found.outcome, Outcome.UNATTAINABLE)
    found = found._replace(outcome=xp.where(met, Outcome.CONVERGED, failure))
    fit = make_fit(title, space, found, found.linear.residuals, xp.zeros((1, 1)), xp.ones(1, bool))
    return fit, lowest + gap.target, highest + gap.target


def _bracketed(gap: _Gap) -> tuple[Values, Values]:
    """A point next to the root, from a ladder and then bisection, and the gaps seen on the way.

    A premium is flat once psi sees only the largest loss, which would trap a search on its slope.
    """
    space, xp = gap.space, namespace(gap)

    def probe(bracket: tuple[Values, Values], rung: Values) -> tuple[tuple, Values]:
        steps, sizes = bracket
        step = xp.where(xp.isnan(rung), steps.mean(), rung)
        miss = gap(space.box.moved(space.start, step[None])).residuals[0]
        size = xp.where(xp.isnan(miss), np.inf, abs(miss))  # a tail too heavy to value is dear
        closer = xp.array([miss < 0, ~(miss < 0)]) & (size <= sizes)
        return (xp.where(closer, step, steps), xp.where(closer, size, sizes)), miss

    rungs = xp.asarray(np.append(_LADDER, np.full(_HALVINGS, np.nan)))
    (steps, sizes), gaps = scan(probe, (0 * space.start + xp.zeros(2), xp.full(2, np.inf)), rungs)
    return space.box.moved(space.start, steps[xp.argmin(sizes)][None]), gaps
