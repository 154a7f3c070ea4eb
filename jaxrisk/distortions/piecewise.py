"""The distortion that joins given knots by straight lines."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..numerics.domains import UNIT, parameter
from ..numerics.failure import ParameterError
from ..numerics.probability import LogProbability
from .base import StraightDistortion
from .sums import from_logs, is_remote, safe_log


class PiecewiseLinear(StraightDistortion):
    """psi joins (0, mass_at_zero), the knots (levels, values) and (1, 1) by straight lines.

    psi(0) is still 0: `mass_at_zero` is a jump, the weight on the worst case. The knots may
    include the ends. A knot at level 1 with a value under 1 puts weight on the best case.

    Examples:
        >>> psi = jrk.PiecewiseLinear(levels=[0.1, 0.5], values=[0.3, 0.8], mass_at_zero=0.1)
        >>> print(psi(jnp.array([0.0, 0.05, 0.3, 1.0])).round(4))
        [0.   0.2  0.55 1.  ]
    """

    levels: Float[Array, " knots"] = parameter(UNIT, ndim=1)
    values: Float[Array, " knots"] = parameter(UNIT, ndim=1)
    mass_at_zero: Float[Array, ""] = parameter(UNIT, default=0.0)

    def _constraints(self) -> dict[str, Bool[Array, "..."]]:
        if self.levels.ndim == 0 or self.levels.shape[-1:] != self.values.shape[-1:]:
            raise ParameterError(
                "PiecewiseLinear needs a list of levels and one value for each, got shapes "
                f"{self.levels.shape} and {self.values.shape}"
            )
        rounding = 4 * jnp.finfo(self.values.dtype).eps
        above_mass = self.values >= self.mass_at_zero[..., None] - rounding
        return {
            "strictly increasing levels": jnp.diff(self.levels) > 0,
            "values that never decrease": jnp.diff(self.values) >= -rounding,
            "no value under mass_at_zero": above_mass | (self.levels == 0),
        }

    def _corners(self) -> tuple[Array, Array]:
        """The knots with both ends added. A knot at an end leaves a segment of no width."""
        mass = self.mass_at_zero
        values = jnp.where((self.levels == 0) & (self.values <= mass), mass, self.values)
        levels = jnp.pad(self.levels, 1, constant_values=(0, 1))
        return levels, jnp.concatenate([mass[None], values, jnp.ones(1, values.dtype)])

    def formula(self, u: LogProbability) -> LogProbability:
        levels, values = self._corners()
        widths = jnp.diff(levels)
        slopes = jnp.diff(values) / jnp.where(widths > 0, widths, 1)
        kinks = self.kinks.log_odds
        method = "compare_all" if kinks.size <= 32 else "scan"
        segment = jnp.searchsorted(kinks, u.log_odds, side="right", method=method)
        start, end, slope = levels[segment], levels[segment + 1], slopes[segment]
        risen = jnp.where(start < 0.5, u.p - start, (1 - start) - u.q)
        left = jnp.where(end < 0.5, end - u.p, u.q - (1 - end))
        return from_logs(
            _log_line(values[segment], slope, risen, jnp.where(start == 0, u.log_p, 0)),
            _log_line(1 - values[segment + 1], slope, left, jnp.where(end == 1, u.log_q, 0)),
        )

    @property
    def is_concave(self) -> Bool[Array, ""]:
        levels, values = self._corners()
        run, rise = jnp.diff(levels), jnp.diff(values)
        rounding = 8 * jnp.finfo(values.dtype).eps * (run[1:] + run[:-1])
        return jnp.all(rise[1:] * run[:-1] <= rise[:-1] * run[1:] + rounding)

    @property
    def kinks(self) -> LogProbability:
        return LogProbability.of(self.levels)


def _log_line(base: Array, slope: Array, distance: Array, log_distance: Array) -> Array:
    """log(base + slope * distance), through `log_distance` where that is close to underflow."""
    far = (base <= 0) & is_remote(log_distance)
    return safe_log(jnp.where(far, slope, base + slope * distance)) + jnp.where(
        far, log_distance, 0
    )
