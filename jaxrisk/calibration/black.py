"""Black's formula, inverted."""

import math

import jax
import numpy as np

from .quotes import Quotes
from .staging import Values, namespace

_erfc = np.vectorize(math.erfc, otypes=[float])  # SciPy's would take longer to import


def black_deviation(quotes: Quotes, prices: Values, halvings: int = 12) -> Values:
    """sigma sqrt(T) at which Black's formula gives each price, by bisection in its logarithm."""
    xp = namespace(quotes, prices)
    erfc = _erfc if xp is np else jax.lax.erfc
    ratio, sign = quotes.strike / quotes.forward, xp.where(quotes.is_call, 1, -1)
    target = prices / (quotes.forward * quotes.discount)
    deviation = xp.full_like(target, 0.1)
    for halving in range(halvings):
        d1 = deviation / 2 - xp.log(ratio) / deviation
        first, second = (erfc(-sign * z / math.sqrt(2)) / 2 for z in (d1, d1 - deviation))
        too_low = sign * (first - ratio * second) < target
        deviation = deviation * xp.exp(xp.where(too_low, 4, -4) / 2**halving)
    return deviation
