"""Recombining lattices: their node probabilities, and the positions that replicate a stream."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from ..numerics.domains import POSITIVE, REAL, Domain, check_argument, describe
from ..numerics.failure import ParameterError
from .printing import one_line

_ROUNDING = 1e-12
_RATE = Domain(-1.0)

NodeValues = tuple[Float[np.ndarray, "..."], ...]


@dataclasses.dataclass(frozen=True, init=False, repr=False, eq=False)
class Lattice:
    """A complete market that moves along the same two or three branches in every period.

    Branches and nodes run from down to up. Date t has t + 1 nodes on a binomial lattice and
    2 t + 1 on a trinomial one. The arithmetic is NumPy's, in float64.

    Args:
        returns: Simple returns over one period, branches by risky assets. Two branches need one
            asset and three need two. More are allowed if their prices agree with the others.
        probabilities: The real-world probability of each branch.
        rate: The bond's simple return over one period.
        periods: The number of steps.

    Attributes:
        risk_neutral: The branch probabilities under which every asset earns `rate`.

    Examples:
        >>> jrk.Lattice([-0.1, 0.2], [0.5, 0.5], rate=0.05, periods=2).risk_neutral.round(6)
        array([0.5, 0.5])
    """

    returns: Float[np.ndarray, "branches assets"]
    probabilities: Float[np.ndarray, " branches"]
    risk_neutral: Float[np.ndarray, " branches"]
    rate: float
    periods: int

    def __init__(
        self, returns: ArrayLike, probabilities: ArrayLike, *, rate: float, periods: int
    ) -> None:
        real_world = _branch_probabilities("probabilities", probabilities)
        table = np.array(returns, dtype=float)
        if table.ndim not in (1, 2) or len(table) != len(real_world):
            raise ParameterError(
                f"returns must be {len(real_world)} branches by assets, got shape {table.shape}"
            )
        table = table.reshape(len(table), -1)
        check_argument("returns", table, REAL)
        check_argument("rate", rate, _RATE)
        if not isinstance(periods, int | np.integer) or periods < 1:
            raise ParameterError(f"periods must be a positive whole number, got {periods!r}")
        risk_neutral = _martingale_measure(table - rate)
        if min(real_world.min(), risk_neutral.min()) ** periods < 1e-250:
            raise ParameterError("the outermost nodes are too unlikely for float64; cut `periods`")
        values = (table, real_world, risk_neutral, float(rate), int(periods))
        for field, value in zip(dataclasses.fields(self), values, strict=True):
            object.__setattr__(self, field.name, value)

    @classmethod
    def from_risk_neutral(
        cls,
        risk_neutral: ArrayLike,
        probabilities: ArrayLike,
        *,
        rate: float,
        periods: int,
        volatility: ArrayLike = 0.1,
        correlation: float = 0.0,
    ) -> "Lattice":
        """The lattice with given risk-neutral branch probabilities, and assets to match.

        The first asset's return rises in equal steps from branch to branch. `volatility` (one
        number, or one an asset) and `correlation` are real-world and over one period. They shape
        the replicating positions, but not the best consumption.
        """
        q = _branch_probabilities("risk_neutral", risk_neutral)
        p = _branch_probabilities("probabilities", probabilities)
        if len(p) != len(q):
            raise ParameterError("risk_neutral and probabilities must have the same length")
        check_argument("volatility", np.asarray(volatility), POSITIVE)
        check_argument("correlation", correlation, Domain(-1.0, 1.0))
        # Polynomials in the branch number that are orthonormal under the real-world law.
        powers = np.vander(np.arange(len(p)), increasing=True)
        basis, triangle = np.linalg.qr(np.sqrt(p)[:, None] * powers)
        shocks = (basis * np.sign(np.diag(triangle)) / np.sqrt(p)[:, None])[:, 1:]
        if len(p) == 3:
            shocks[:, 1] = shocks @ [correlation, math.sqrt(1 - correlation**2)]
        if np.shape(volatility) not in ((), (len(p) - 1,)):
            raise ParameterError(f"volatility must be one number or {len(p) - 1}, one an asset")
        returns = rate + np.asarray(volatility) * (shocks - q @ shocks)
        return cls(returns, p, rate=rate, periods=periods)

    def node_probabilities(self, date: int, *, risk_neutral: bool = False) -> np.ndarray:
        """The probability of each node at a date, from the lowest up."""
        if not 0 <= date <= self.periods:
            raise ParameterError(f"date must lie in [0, {self.periods}], got {date}")
        nodes = np.ones(1)
        for _ in range(date):
            nodes = np.convolve(nodes, self.risk_neutral if risk_neutral else self.probabilities)
        return nodes

    def state_prices(self, date: int) -> np.ndarray:
        """Today's price of one unit paid at each node of a date."""
        return self.node_probabilities(date, risk_neutral=True) / (1 + self.rate) ** date

    def replicate(self, payments: Sequence[ArrayLike]) -> tuple[NodeValues, NodeValues, NodeValues]:
        """The wealth, bond position and risky positions that finance a payment at every node.

        Each is one array a date. Wealth is counted before the node's payment. Positions are sums
        of money, taken after it, and the risky ones are nodes by assets.
        """
        branches, assets = self.returns.shape
        due = [np.asarray(payment, dtype=float) for payment in payments]
        sizes = [(branches - 1) * date + 1 for date in range(self.periods + 1)]
        if [payment.shape for payment in due] != [(size,) for size in sizes]:
            raise ParameterError(f"payments must be one array a date, of lengths {sizes}")
        check_argument("payments", np.concatenate(due), REAL)
        spreads = self.returns[1:] - self.returns[0]
        holdings = np.linalg.pinv(spreads, rcond=_ROUNDING)
        wealth, bond, risky = [due[-1]], [np.zeros(sizes[-1])], [np.zeros((sizes[-1], assets))]
        for payment in due[-2::-1]:
            ahead = np.lib.stride_tricks.sliding_window_view(wealth[-1], branches)
            invested = ahead @ self.risk_neutral / (1 + self.rate)
            risky.append((ahead[:, 1:] - ahead[:, :1]) @ holdings.T)
            bond.append(invested - risky[-1].sum(axis=1))
            wealth.append(payment + invested)
        return tuple(wealth[::-1]), tuple(bond[::-1]), tuple(risky[::-1])

    def __repr__(self) -> str:
        return one_line(self, **vars(self))


def _branch_probabilities(name: str, values: ArrayLike) -> np.ndarray:
    p = np.array(values, dtype=float)
    if p.shape not in ((2,), (3,)):
        raise ParameterError(f"{name} must hold two or three branches, got shape {p.shape}")
    if not np.all(p > 0):
        raise ParameterError(
            f"{name} must be positive on every branch, got {describe(p)}: a branch that is free "
            "or impossible allows arbitrage"
        )
    if abs(p.sum() - 1) > 1e-6:
        raise ParameterError(f"{name} must sum to 1, got {p.sum():.9g}; divide them by their sum")
    return p / p.sum()


def _martingale_measure(excess: np.ndarray) -> np.ndarray:
    """The one positive law under which every excess return has mean zero."""
    branches = len(excess)
    size = np.abs(excess).max(axis=0, initial=0)
    system = np.vstack([np.ones(branches), (excess / np.where(size > 0, size, 1)).T])
    means = np.eye(len(system))[0]
    q, _, rank, _ = np.linalg.lstsq(system, means, rcond=_ROUNDING)
    if np.abs(system @ q - means).max() > _ROUNDING or (rank == branches and q.min() <= _ROUNDING):
        raise ParameterError(
            "the lattice allows arbitrage: no positive branch probabilities make every asset earn "
            "`rate`. Each asset, and each mix of them, must beat the bond on one branch and trail "
            "it on another"
        )
    if rank < branches:
        raise ParameterError(
            f"the lattice cannot replicate every plan: {branches} branches need {branches - 1} "
            f"risky assets with independent returns, and it has {rank - 1}"
        )
    return q / q.sum()
