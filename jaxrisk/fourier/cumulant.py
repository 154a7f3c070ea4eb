"""What the inversion needs to know of a law: K(z) = log E[exp(z X)], and where K is tame."""

import abc
import math

import equinox as eqx
from jaxtyping import Array, Complex

from ..numerics.domains import Parametric, describe_fields

Scalar = Array | float
WIDEST_CONE = math.pi / 4


class Regularity(eqx.Module):
    """Where a cumulant generating function K is analytic, and what that says of the law.

    Attributes:
        strip: The open interval of real z on which K is finite. It holds 0, or ends there.
        cone: The angle either side of the vertical, at most pi / 4, within which K continues
            analytically from the strip and K(z) - pivot z does not blow up. Contours bend into it,
            which is what makes slow decay affordable. Zero keeps them straight.
        pivot: The drift of K at high frequency; contours bend right for x above it, else left.
        spread: The standard deviation, to a factor of about 3. None has it found numerically.
        support: The least and the greatest value of the law.
        reach: A frequency below which |exp(K)| may revive after decaying, as it does for jumps
            of nearly one size. No contour stops short of it.
        powers: For a side on which the strip ends at 0, the p in a tail like |x|^-p: inf if every
            moment exists, NaN if it is not known.
        singular: Whether the density may be unbounded or not smooth at the pivot.
        atom: Whether the pivot may carry mass.
        heavy: Whether the strip may end at 0.
        precise: Whether K keeps its relative accuracy next to z = 0.
        one_scale: Whether exp(K) has no faint part that decays more slowly than the rest, as a
            diffusion does under jumps. That lets a contour do with half the nodes.
    """

    strip: tuple[Scalar, Scalar]
    cone: Scalar = 0.0
    pivot: Scalar = 0.0
    spread: Scalar | None = None
    support: tuple[Scalar, Scalar] = (-math.inf, math.inf)
    reach: Scalar = 0.0
    powers: tuple[Scalar, Scalar] = (math.nan, math.nan)
    singular: bool = eqx.field(static=True, default=False)
    atom: bool = eqx.field(static=True, default=False)
    heavy: bool = eqx.field(static=True, default=False)
    precise: bool = eqx.field(static=True, default=True)
    one_scale: bool = eqx.field(static=True, default=False)

    def __repr__(self) -> str:
        return describe_fields(self)


class Cumulant(Parametric):
    """A cumulant generating function."""

    @abc.abstractmethod
    def __call__(self, z: Complex[Array, "..."]) -> Complex[Array, "..."]:
        """K(z), elementwise, for Im z >= 0 in the strip or the cone."""

    @abc.abstractmethod
    def regularity(self) -> Regularity:
        """Where K is tame."""
