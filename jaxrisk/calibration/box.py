"""Bounds on parameters, the coordinates in which steps are taken, and quadratics over a box."""

from typing import NamedTuple

import numpy as np

from ..numerics.domains import Domain
from .staging import Values, constant, namespace, repeat


class Box(NamedTuple):
    """Bounds on x, with coordinates u = log(x - floor) - log(ceiling - x).

    An infinite floor or ceiling drops its term, and with both infinite u = x. They lie a little
    outside the domain, so steps are relative while an end such as a stress of 0 is still at a
    finite distance: a fit can start there, end there, and leave it again.
    """

    low: Values
    high: Values
    floor: Values
    ceiling: Values

    @classmethod
    def around(cls, start: Values, low: Values, high: Values, domains: list[Domain]) -> "Box":
        """Coordinates for parameters in these domains that are about the size of `start`."""
        xp = namespace(start)
        first, last = np.array([(domain.low, domain.high) for domain in domains]).T
        distance = xp.minimum(constant(start) - first, last - constant(start))
        margin = 1e-3 * xp.where((distance > 1e-20) & xp.isfinite(distance), distance, 1)
        margin = xp.where(np.isfinite(last - first), 0.01 * (last - first), margin)
        return cls(low, high, first - margin, last + margin)

    @property
    def is_warped(self) -> Values:
        """Where a unit step in u means the same whatever the parameter's units."""
        return (self.floor > -np.inf) | (self.ceiling < np.inf)

    def coordinates(self, x: Values) -> Values:
        """u."""
        xp = namespace(self, x)
        rising = xp.log(xp.where(self.floor > -np.inf, x - self.floor, 1))
        falling = xp.log(xp.where(self.ceiling < np.inf, self.ceiling - x, 1))
        return xp.where(self.is_warped, rising - falling, x)

    def slope(self, x: Values) -> Values:
        """dx / du."""
        inverse = 1 / (x - self.floor) + 1 / (self.ceiling - x)
        return 1 / namespace(inverse).where(self.is_warped, inverse, 1)

    def room(self, x: Values) -> tuple[Values, Values]:
        """The steps in u that reach the bounds."""
        u = self.coordinates(x)
        return self.coordinates(self.low) - u, self.coordinates(self.high) - u

    def moved(self, x: Values, step: Values) -> Values:
        """x after a step in u, exactly on a bound if the step reaches it."""
        xp = namespace(self, x, step)
        u = self.coordinates(x) + step
        below, above = self.floor > -np.inf, self.ceiling < np.inf
        between = self.floor + (self.ceiling - self.floor) / (1 + xp.exp(-u))
        one_sided = xp.where(below, self.floor + xp.exp(u), self.ceiling - xp.exp(-u))
        new = xp.where(below & above, between, xp.where(below | above, one_sided, u))
        down, up = self.room(x)
        new = xp.where(step <= down, self.low, xp.where(step >= up, self.high, new))
        return xp.clip(xp.where(step == 0, x, new), self.low, self.high)

    def holding(self, held: Values, x: Values) -> "Box":
        """The box in which the `held` parameters cannot leave x."""
        xp = namespace(self, held, x)
        return self._replace(low=xp.where(held, x, self.low), high=xp.where(held, x, self.high))

    def touches(self, x: Values) -> Values:
        """Where x is on a bound."""
        return (x <= self.low) | (x >= self.high)


def minimise_quadratic(curvature: Values, gradient: Values, low: Values, high: Values) -> Values:
    """The d in [low, high], which holds 0, that minimises d' curvature d / 2 + gradient' d.

    A primal active-set method: exact, after about as many solves as there are bounds to change.
    """
    xp = namespace(curvature, gradient, low, high)
    size, diagonal = gradient.size, xp.diagonal(curvature)
    unit = 1 / xp.sqrt(xp.where(diagonal > 0, diagonal, 1))
    matrix = curvature * xp.outer(unit, unit) + 1e-14 * xp.eye(size)

    def improve(state: tuple) -> tuple:
        count, _, d, pinned = state
        slope = unit * gradient + matrix @ (d / unit)
        reduced = xp.where(pinned[:, None] | pinned, xp.eye(size), matrix)
        move = -unit * xp.linalg.solve(reduced, xp.where(pinned, 0, slope))
        wall = xp.where(move < 0, low, high)
        reach = xp.where(pinned | (move == 0), np.inf, (wall - d) / move)
        blocked = (xp.arange(size) == xp.argmin(reach)) & (reach < 1)
        d = xp.where(blocked, wall, xp.clip(d + xp.minimum(reach.min(), 1) * move, low, high))

        slope = unit * gradient + matrix @ (d / unit)
        pull = xp.where(pinned & (low < high), xp.where(d <= low, -slope, slope), 0)
        wanted = pull > 1e-13 * xp.abs(unit * gradient).max()
        released = (xp.arange(size) == xp.argmax(pull)) & wanted & ~blocked.any()
        return count + 1, (blocked | released).any(), d, (pinned | blocked) & ~released

    start = xp.asarray(0), xp.asarray(True), xp.zeros(size), (low >= 0) | (high <= 0)
    return repeat(lambda state: state[1] & (state[0] < 10 * size + 10), improve, start)[2]
