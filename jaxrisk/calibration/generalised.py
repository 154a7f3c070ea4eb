"""The generalised method of moments."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..numerics.domains import as_float
from ..numerics.failure import AccuracyError, ParameterError, is_traced, require_float64
from .conic import check_choice
from .fit import Fit, announced, make_fit
from .inference import Lags, count_lags, invert_information, long_run_covariance
from .parameters import Space, parameter_space
from .solver import FitOptions, Linear, Outcome, Search, Solution, solve, split_options
from .staging import Values, constant, namespace, on_host, run, scan, zeros_for

Weighting = Literal["one-step", "two-step", "iterated"]
Moments = Callable[[Any, Any], Float[Array, "observations moments"]]

_ROUNDS = {"one-step": 1, "two-step": 2, "iterated": 40}
_SETTLED = 1e-5
"""Iteration has settled once no moment condition moves by more than this many standard errors."""


@eqx.filter_jit
def _terms(x: Array, moments: Moments, space: Space, data: Any) -> Array:
    terms = jnp.asarray(moments(space.tree(x), data), float)
    return terms[:, None] if terms.ndim == 1 else terms


class _Conditions(eqx.Module):
    """The means of the moment conditions, weighted."""

    moments: Moments
    space: Space
    data: Any
    whitening: Values

    @eqx.filter_jit
    def _linearise(self, x: Array) -> Linear:
        def means(x: Array) -> tuple[Array, Array]:
            terms = _terms(x, self.moments, self.space, self.data)
            return terms.mean(axis=0), terms

        jacobian, terms = jax.jacfwd(means, has_aux=True)(x)
        return Linear(self.whitening @ terms.mean(axis=0), self.whitening @ jacobian, terms)

    def __call__(self, x: Values) -> Linear:
        return on_host(self._linearise(x))


def gmm(
    moments: Moments,
    start: Any,
    data: Any,
    *,
    weighting: Weighting = "two-step",
    weight_matrix: ArrayLike | None = None,
    lags: Lags = 0,
    **options: Unpack[FitOptions],
) -> Fit:
    """Minimise g' W g, where g is the mean over observations of `moments(parameters, data)`.

    After the first step W is the inverse of the moments' covariance, taken about their means.
    Standard errors are the sandwich. With two or more steps, and more moments than parameters, the
    result has Hansen's `j_statistic` and `p_value`.

    Args:
        moments: A JAX function that returns one row for each observation and one column for each
            condition, of mean zero at the true parameters. `PowerMoments`,
            `CharacteristicMoments` and `PricingMoments` are ready to use.
        start: Any pytree of laws, models, distortions, floats and arrays, such as a dict.
        data: Any pytree of arrays; pandas objects and lists of numbers become arrays.
        weighting: "one-step", "two-step", or "iterated" until the estimate settles.
        weight_matrix: W for the first step; by default the identity.
        lags: Newey-West lags, or "auto", for observations that are serially correlated.
        **options: The keywords of every estimator; see `calibrate`.

    Examples:
        >>> def moments(p, x):
        ...     return jnp.stack([x - p["mean"], (x - p["mean"]) ** 2 - p["variance"]], axis=1)
        >>> fit = jrk.gmm(moments, {"mean": 0.0, "variance": 1.0}, [1.0, 2.0, 4.0, 9.0])
        >>> print("{mean:.2f} {variance:.2f}".format(**fit.parameters))
        4.00 9.50
    """
    require_float64("`gmm`")
    check_choice("weighting", weighting, Weighting)
    if not callable(moments) or isinstance(moments, type):
        raise TypeError(f"moments must be a function of (parameters, data), got {moments!r:.60}")
    fixed, bounds, search = split_options(options, tolerance=1e-14)
    space = parameter_space(_as_arrays(start, as_float), fixed, bounds)
    data = _as_arrays(data, _numbers)

    arrays, others = eqx.partition((moments, space, data), eqx.is_array)
    traced = jax.make_jaxpr(lambda a, x: _terms(x, *eqx.combine(a, others)))(arrays, space.start)
    shape = traced.out_avals[0].shape
    if len(shape) != 2 or shape[0] < 2:
        raise ParameterError(
            f"moments must return a row for each of 2 or more observations, got shape {shape}"
        )
    observations, count = shape
    if count < len(space.names):
        raise ParameterError(
            f"{count} moment conditions cannot determine {len(space.names)} parameters "
            f"({', '.join(space.names)}); add conditions or hold some parameters `fixed`"
        )
    conditions = _Conditions(moments, space, data, _root_of(weight_matrix, count))
    arguments = conditions, weighting, count_lags(lags, observations), search
    # A function may close over what is being transformed.
    return announced(run(_fit, *arguments, staged=is_traced(traced.consts)))


def _as_arrays(tree: Any, convert: Callable[[Any], Any]) -> Any:
    def is_numeric(x: Any) -> bool:
        listed = isinstance(x, list) and bool(x) and all(map(is_numeric, x))
        number = isinstance(x, int | float) and not isinstance(x, bool)
        return number or (listed and not any(hasattr(y, "__array__") and np.ndim(y) for y in x))

    def converted(x: Any) -> Any:
        return convert(x) if is_numeric(x) or hasattr(x, "__array__") else x

    return jax.tree.map(
        converted, tree, is_leaf=lambda x: isinstance(x, eqx.Module) or is_numeric(x)
    )


def _numbers(x: Any) -> Any:
    if isinstance(x, int):  # it may be a size or an index
        return x
    if np.ma.is_masked(x):
        raise ParameterError("the data hold masked values; drop those observations first")
    array = namespace(x).asarray(x)
    if not is_traced(array) and array.dtype.kind == "f" and np.isnan(array).any():
        raise ParameterError("the data hold NaN; drop those observations first")
    return array


def _root_of(weight_matrix: ArrayLike | None, count: int) -> Values:
    if weight_matrix is None:
        return np.eye(count)
    xp = namespace(weight_matrix)
    matrix = xp.asarray(weight_matrix, float)
    if matrix.shape != (count, count):
        raise ParameterError(f"weight_matrix must be {count} by {count}, got shape {matrix.shape}")
    try:
        return xp.linalg.cholesky(0.5 * (matrix + matrix.T)).T
    except np.linalg.LinAlgError:
        raise ParameterError("weight_matrix must be positive definite") from None


class _Round(NamedTuple):
    found: Solution
    whitening: Values
    """The weights that the solution was found with."""
    covariance: Values
    """Of the moment conditions at the solution."""
    shift: Values
    singular: Values


def _fit(conditions: _Conditions, weighting: Weighting, lags: int, search: Search) -> Fit:
    space, xp = conditions.space, namespace(conditions)
    count = len(conditions.whitening)

    def reweighted(last: _Round, index: Values) -> tuple[_Round, None]:
        if xp is np and index and (last.shift < 1e-3 * _SETTLED or last.found.outcome > 0):
            return last, None
        efficient, singular = _whitened(xp.where(index > 0, last.covariance, xp.eye(count)))
        whitening = xp.where(index > 0, efficient, conditions.whitening)
        problem = eqx.tree_at(lambda c: c.whitening, conditions, whitening)
        found = solve(problem, constant(last.found.x), space.box, search)
        terms = found.linear.extra
        moved = found.linear.jacobian @ (found.x - last.found.x)
        found = found._replace(
            outcome=xp.maximum(found.outcome, last.found.outcome),
            steps=found.steps + last.found.steps,
            moved=found.moved | last.found.moved,
        )
        covariance = long_run_covariance(terms - terms.mean(axis=0), lags)
        shift = xp.where(index > 0, abs(constant(moved)).max() * len(terms) ** 0.5, np.inf)
        return _Round(found, whitening, covariance, shift, singular | last.singular), None

    blank: Any = None if xp is np else zeros_for(conditions, space.start)
    nothing = Solution(space.start, blank, xp.asarray(0), xp.asarray(0), xp.asarray(False))
    first = _Round(nothing, xp.eye(count), xp.eye(count), xp.asarray(np.inf), xp.asarray(False))
    last, _ = scan(reweighted, first, xp.arange(_ROUNDS[weighting]))
    if xp is np and last.singular:
        raise AccuracyError(
            "the moment conditions have a singular covariance: one is constant or a combination "
            'of the others, or there are too few observations; drop it or use weighting="one-step"'
        )

    found, whitening = last.found, last.whitening
    restless = (last.shift > _SETTLED) & (weighting == "iterated") & (found.outcome == 0)
    outcome = xp.where(restless, Outcome.UNSETTLED, found.outcome)
    found = found._replace(outcome=xp.where(last.singular, Outcome.UNUSABLE_START, outcome))
    residuals, jacobian, terms = found.linear
    inverse, identified = invert_information(jacobian, space.box, found.x)
    pull = whitening.T @ jacobian @ inverse
    covariance = pull.T @ last.covariance @ pull / len(terms)
    test = {}
    if weighting != "one-step" and count > len(space.names):
        j_statistic = len(terms) * residuals @ residuals
        test = {"j_statistic": j_statistic, "degrees_of_freedom": count - len(space.names)}
    title = f"GMM, {weighting}"
    return make_fit(title, space, found, terms.mean(axis=0), covariance, identified, **test)


def _whitened(covariance: Values) -> tuple[Values, Values]:
    """A matrix whose square is the inverse of a covariance, and whether there is none."""
    xp, eye = namespace(covariance), np.eye(len(covariance))
    unit = xp.diagonal(covariance) ** -0.5
    correlation = covariance * xp.outer(unit, unit)
    finite = xp.isfinite(correlation).all()
    least = xp.linalg.eigvalsh(xp.where(finite, constant(correlation), eye))[0]
    singular = ~finite | (least < 1e-13)
    root = xp.linalg.cholesky(xp.where(singular, eye, correlation))
    return xp.linalg.inv(root) * xp.where(singular, 1, unit), singular
