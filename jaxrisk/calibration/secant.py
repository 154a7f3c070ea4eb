"""The curvature that Gauss-Newton leaves out, learnt from the steps taken.

A model that cannot fit its data exactly has residuals whose own bending counts, and without it the
last digits of a fit come only at a steady rate. The update is the symmetric rank-one formula.
"""

from typing import NamedTuple

from .staging import Values, namespace

_LONGEST = 0.05
"""After a longer step, as along a curved valley, what was learnt misleads."""


class Secant(NamedTuple):
    """A correction to J'J, with the gradient and the coordinates at which it was last updated."""

    correction: Values
    gradient: Values
    place: Values

    @classmethod
    def blank(cls, x: Values) -> "Secant":
        """No correction."""
        zeros = namespace(x).zeros
        return cls(zeros((x.size, x.size)), zeros(x.size), zeros(x.size))

    def updated(self, curvature: Values, gradient: Values, place: Values, near: Values) -> "Secant":
        """After a step. The correction is dropped unless it was a small gain, `near` a minimum."""
        xp, step = namespace(self, curvature, place), place - self.place
        miss = gradient - self.gradient - (curvature + self.correction) @ step
        unit = 1 / xp.sqrt(xp.where(curvature.diagonal() > 0, curvature.diagonal(), 1))
        along = miss @ step
        sound = along**2 > 1e-8 * ((miss * unit) ** 2).sum() * ((step / unit) ** 2).sum()
        correction = self.correction + xp.where(sound, xp.outer(miss, miss) / along, 0)
        correction = xp.where(
            near & (abs(step).max() < _LONGEST) & xp.isfinite(correction).all(), correction, 0
        )
        # It may lengthen a step tenfold, but no more.
        margin = xp.nan_to_num((0.9 * curvature + correction) * xp.outer(unit, unit))
        least = xp.linalg.eigvalsh(margin)[0]
        return Secant(xp.where(least > -1e-12, correction, 0), gradient, place)
