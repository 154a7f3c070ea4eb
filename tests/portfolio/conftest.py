import jax
import numpy as np
import pytest
from scipy.optimize import linprog

TIGHT = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


@pytest.fixture(autouse=True)
def _compile_quickly():
    """The problems here are tiny, so optimising the machine code would be most of their time."""
    before = jax.config.values["jax_disable_most_optimizations"]
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.fixture(scope="session")
def make_returns():
    """Fat-tailed returns with a common factor. The default shape is compiled once for all tests."""

    def make(seed, scenarios=40, assets=5):
        rng = np.random.default_rng(seed)
        common = rng.standard_t(4, (scenarios, 1)) * rng.uniform(0, 1, assets)
        own = rng.standard_t(4, (scenarios, assets)) * rng.uniform(0.5, 2, assets)
        return 0.01 * (common + own) + np.linspace(0.001, 0.004, assets)

    return make


class TextbookProgram:
    """Risk as a mixture of shortfalls, each in Rockafellar and Uryasev's linear form.

    The variables are the weights, `extra` others, and a threshold and excesses for each tail.
    Rows are appended to `rows` as (coefficients, upper bound).
    """

    def __init__(self, returns, mixture, probabilities=None, offset=0.0, extra=0):
        size, self.assets = returns.shape
        p = np.full(size, 1 / size) if probabilities is None else probabilities
        self.free = self.assets + extra
        self.width = self.free + len(mixture) * (size + 1)
        self.risk, self.mean, self.rows = np.zeros(self.width), self.padded(p @ returns), []
        for k, (tail, share, sign) in enumerate(mixture):
            at = self.free + k * (size + 1)
            self.risk[at], self.risk[at + 1 : at + 1 + size] = share, share * p / tail
            for i, level in enumerate(np.broadcast_to(offset, size)):
                row = self.padded(-sign * returns[i])
                row[[at, at + 1 + i]] = -1
                self.rows.append((row, sign * level))
        self.bounds = [(0, None)] * extra + ([(None, None)] + [(0, None)] * size) * len(mixture)

    def padded(self, *parts):
        row = np.concatenate(parts)
        return np.pad(row, (0, self.width - len(row)))

    def least(self, objective, bounds=(0, None), budget=1.0):
        matrix, upper = zip(*self.rows, strict=True)
        equality = (
            {}
            if budget is None
            else {"A_eq": [self.padded(np.ones(self.assets))], "b_eq": [budget]}
        )
        bounds = [bounds] * self.assets + self.bounds
        result = linprog(
            objective, np.array(matrix), upper, bounds=bounds, options=TIGHT, **equality
        )
        assert result.status == 0
        return result.fun


@pytest.fixture(scope="session")
def textbook():
    return TextbookProgram
