"""Name the constraints that no portfolio can meet. It needs concrete numbers."""

import jax
import numpy as np

from ..numerics.failure import ParameterError
from .constraints import Labels
from .layout import Layout, constraint_rows, net_mean, variable_bounds


@jax.jit
def _linear_program(layout: Layout) -> tuple:
    terms, mean = layout.terms, layout.mean
    return constraint_rows(terms, mean), variable_bounds(terms), net_mean(terms, mean)


def check_feasible(layout: Layout, labels: Labels) -> None:
    """Raise a `ParameterError` that names a least set of constraints in conflict, if any."""
    from scipy.optimize import Bounds, LinearConstraint, milp

    named, (lower, upper), mean = jax.device_get(_linear_program(layout))
    units = np.asarray(layout.units)
    for index in np.flatnonzero(lower > upper)[:1]:
        raise ParameterError(
            f"the problem is infeasible: asset {int(index) if labels is None else labels[index]!r} "
            f"has the lower bound {lower[index]:g} above its upper bound {upper[index]:g}"
        )
    named["the bounds `lower` and `upper`"] = (np.eye(units.size), lower, upper)

    def optimise(names: list[str], direction: np.ndarray) -> np.ndarray | None:
        parts = zip(*(named[name] for name in names), strict=True)
        matrix, least, most = map(np.concatenate, parts)
        norms = np.linalg.norm(matrix * units, axis=1)
        # Stretched, so that HiGHS's absolute tolerance is as strict as the solver's.
        norms = np.where(norms > 0, norms, 1) * 1e-3
        rows = LinearConstraint(matrix * units / norms[:, None], least / norms, most / norms)
        result = milp(direction, constraints=rows, bounds=Bounds(-np.inf, np.inf))
        if result.status == 2:
            return None
        return np.full(units.size, np.nan) if result.x is None else result.x * units

    conflict, anywhere = list(named), np.zeros(units.size)
    if optimise(conflict, anywhere) is not None:
        return
    others = [name for name in named if name != "target_return"]
    direction = -mean * units
    best = optimise(others, direction / (np.abs(direction).max() or 1))
    if best is not None:
        raise ParameterError(
            f"the problem is infeasible: target_return is {layout.terms.target_return:.6g}, but "
            f"the other constraints allow a mean of at most {mean @ best:.6g}"
        )
    for name in [name for name in named if not name.startswith("(")]:
        rest = [other for other in conflict if other != name]
        if rest and optimise(rest, anywhere) is None:
            conflict = rest
    culprits = ", ".join(name for name in conflict if not name.startswith("("))
    raise ParameterError(
        f"the problem is infeasible: no weights satisfy all of {culprits}; relax one of them"
    )
