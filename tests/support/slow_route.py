"""Distorted expectations in plain NumPy, sharing no code and no quadrature with the package.

Tail probabilities come from Gauss-Legendre panels along a straight ray through a numerically found
saddle point (for Merton, from its Poisson series), on a dense fixed mesh.
"""

import numpy as np
from numpy.polynomial import chebyshev, legendre
from scipy import optimize, special, stats

NODES, WEIGHTS = legendre.leggauss(16)


def heston(z, t, v0, kappa, theta, sigma, rho):
    b = kappa - rho * sigma * z
    d = np.sqrt(b * b - sigma**2 * z * (z - 1))
    g, e = (b - d) / (b + d), np.exp(-d * t)
    level = kappa * theta * ((b - d) * t - 2 * np.log((1 - g * e) / (1 - g)))
    return (level + v0 * (b - d) * (1 - e) / (1 - g * e)) / sigma**2


def heston_strip(t, kappa, sigma, rho, **_):
    """From Andersen and Piterbarg's explosion times."""

    def explosion_rate(p):
        b = kappa - rho * sigma * p
        square = b * b - sigma**2 * p * (p - 1)
        if square < 0:
            return np.sqrt(-square) / (2 * np.arctan2(np.sqrt(-square), -b)) - 1 / t
        d = np.sqrt(square)
        return (0 if b >= 0 else d / np.log((b - d) / (b + d))) - 1 / t

    ends = (-1e7, -1e-12), (1 + 1e-13, 1e7)
    return [optimize.brentq(explosion_rate, *end, xtol=1e-14) for end in ends]


def normal_jumps(z, t, intensity, jump_mean, jump_std):
    return intensity * t * np.expm1(jump_mean * z + 0.5 * (jump_std * z) ** 2)


def describe(name, t, p):
    """K(z) with no drift correction, and its strip."""
    everywhere = [-np.inf, np.inf]
    if name == "BlackScholes":
        return lambda z: 0.5 * t * (p["sigma"] * z) ** 2, everywhere
    if name == "Heston":
        return lambda z: heston(z, t, **p), heston_strip(t, **p)
    if name in ("Bates", "Merton"):
        jumps = {key: p[key] for key in ("intensity", "jump_mean", "jump_std")}
        rest = {key: value for key, value in p.items() if key not in jumps}
        base, strip = describe("Heston" if name == "Bates" else "BlackScholes", t, rest)
        return lambda z: base(z) + normal_jumps(z, t, **jumps), strip
    if name == "Kou":
        sigma, rate, up, a, b = (p[k] for k in ("sigma", "intensity", "p_up", "eta_up", "eta_down"))
        return (
            lambda z: t * z * (0.5 * sigma**2 * z + rate * (up / (a - z) - (1 - up) / (b + z)))
        ), [-b, a]
    if name == "NormalInverseGaussian":
        a, b, d = p["alpha"], p["beta"], p["delta"]
        return (
            lambda z: d * t * (np.sqrt(a * a - b * b) - np.sqrt(a - b - z) * np.sqrt(a + b + z))
        ), [-a - b, a - b]
    if name == "CGMY":
        c, g, m, y = (p[k] for k in "CGMY")
        size = c * t * special.gamma(-y)
        return lambda z: size * ((m - z) ** y - m**y + (g + z) ** y - g**y), [-g, m]
    if name == "VarianceGamma":
        low, high = sorted(np.roots([0.5 * p["sigma"] ** 2 * p["nu"], p["theta"] * p["nu"], -1]))
        shapes = 1 / p["nu"], 1 / p["nu"]
    else:
        low, high, shapes = -p["rate_down"], p["rate_up"], (p["shape_down"], p["shape_up"])
    return (lambda z: -t * (shapes[0] * np.log(1 - z / low) + shapes[1] * np.log(1 - z / high))), [
        low,
        high,
    ]


def on_panels(edges):
    low, half = edges[:-1, None], np.diff(edges)[:, None] / 2
    return low + half * (NODES + 1), half * WEIGHTS


def log1mexp(x):
    return np.where(x > -0.7, np.log(-np.expm1(x)), np.log1p(-np.exp(x)))


class SlowLaw:
    """The risk-neutral log return of a model at zero rates, as a table of log-odds."""

    def __init__(self, name, maturity, parameters, angle):
        self.name, self.maturity, self.parameters, self.angle = name, maturity, parameters, angle
        if name == "Bates":  # off the vertical, jumps of nearly one size make K explode
            self.angle /= 1.5 + abs(parameters["jump_mean"]) / parameters["jump_std"] / 2
        self.cumulant, self.strip = describe(name, maturity, parameters)
        self.shift = 0 if name == "Heston" else -self.cumulant(1 + 1e-30j).real
        u = 1e-3 * min(1, -self.strip[0])
        self.mean = self.cumulant(1j * u).imag / u
        self.std = np.sqrt(-2 * self.cumulant(10j * u).real) / (10 * u)
        # Panels shrink toward where the density is singular or, for Heston, can peak sharply.
        peak, halvings, p = 0.0, 45, parameters
        if name in ("Heston", "Bates"):
            exposure = p["v0"] + p["kappa"] * p["theta"] * maturity
            peak, halvings = -p["rho"] * exposure / max(p["sigma"], 1e-9), 12
        near_peak = peak + np.append(0, self.std * 2.0 ** np.arange(-halvings, 1) * [[-1], [1]])
        peaked = name != "BlackScholes" and (peak == 0 or abs(peak - self.mean) < self.std)
        edges = [self._outward(-1), self._outward(1), near_peak if peaked else []]
        self.edges = np.unique(np.concatenate(edges))
        table = np.array([self._log_odds(x) for x in on_panels(self.edges)[0]])
        self.series = chebyshev.chebfit(NODES, table.T, NODES.size - 1)

    def _outward(self, side):
        points = [self.mean]
        for step in np.arange(1, 90) * 0.15:
            points.append(self.mean + side * self.std * np.sinh(step))
            depth = side * self._log_odds(np.array(points[-1:]))[0]
            if depth > 6 * (45 + max(points[-1], 0)) or depth > 4000:
                break
        return points

    def _log_odds(self, x):
        middle = x.mean()
        side = 1 if middle > self.mean else -1
        log_tail = self._series(x, side) if self.name == "Merton" else self._ray(x, middle, side)
        return side * (log1mexp(log_tail) - log_tail)

    def _series(self, x, side):
        p, n = self.parameters, np.arange(1500)[:, None]
        std = np.sqrt(p["sigma"] ** 2 * self.maturity + n * p["jump_std"] ** 2)
        terms = special.log_ndtr(-side * (x - n * p["jump_mean"]) / std)
        return special.logsumexp(terms + stats.poisson.logpmf(n, p["intensity"] * self.maturity), 0)

    def _ray(self, x, middle, side):
        edge = min(abs(self.strip[side > 0]), 1e3 / self.std)
        tilts = edge * special.expit(np.linspace(-14, 12, 1500))
        cost = self.cumulant(side * tilts + 1e-30j).real - side * tilts * middle
        cost -= np.log(tilts * (edge - tilts))
        tilt = tilts[np.nanargmin(cost)]
        radii = (
            0.02 * min(tilt, edge - tilt, 1 / self.std) * np.exp(np.arange(0, 55, 0.8 * self.angle))
        )

        def exponent(z, x):
            return self.cumulant(z) - z * x

        # Of the two ways to lean, take the one on which the integrand dies first.
        peak = exponent(side * tilt + 1e-30j, middle).real
        options = []
        for direction in 1j * np.exp(1j * self.angle * np.array([-1, 1])):
            sizes = exponent(side * tilt + direction * radii[:, None], x[[0, -1]]).real
            sizes = (sizes - exponent(side * tilt + 1e-30j, x[[0, -1]]).real).max(axis=1)
            dead = np.flatnonzero(np.convolve(sizes < -50, np.ones(4), "valid") == 4)
            count = dead[0] + 4 if dead.size else radii.size
            options.append((not np.max(sizes[:count]) < 3, count, direction))
        _, count, direction = min(options, key=lambda option: option[:2])
        r, weights = (a.ravel() for a in on_panels(np.append(0, radii[:count])))
        z = side * tilt + direction * r
        scale = peak - side * tilt * (x - middle)
        terms = np.exp(exponent(z, x[:, None]) - scale[:, None]) @ (weights * direction / z)
        return scale + np.log(side * terms.imag / np.pi)

    def log_odds(self, x):
        """Of P(log return <= x + shift)."""
        x = np.clip(x, self.edges[0], self.edges[-1])
        panel = np.clip(np.searchsorted(self.edges, x) - 1, 0, self.edges.size - 2)
        t = 2 * (x - self.edges[panel]) / np.diff(self.edges)[panel] - 1
        return chebyshev.chebval(t, self.series[:, panel], tensor=False)

    def quantile(self, log_odds):
        if np.isnan(self.series).any():
            return np.nan
        return optimize.brentq(
            lambda x: self.log_odds(x) - log_odds, *self.edges[[0, -1]], xtol=1e-16, maxiter=500
        )


def distort(name, k, log_u, log_v):
    """log psi(u) and log(1 - psi(u)), from log(u) and log(1 - u)."""

    def power(a, b, exponent):
        return a * exponent, np.where(b < -60, b + np.log(exponent), log1mexp(a * exponent))

    def worst(a, b):
        return power(b, a, 1 + k)[::-1]

    if name == "Wang":
        z = np.where(log_u < log_v, special.ndtri_exp(log_u), -special.ndtri_exp(log_v)) + k
        return special.log_ndtr(z), special.log_ndtr(-z)
    if name == "ExpectedShortfall":
        log_psi = np.minimum(log_u - np.log(k), 0)
        return log_psi, log1mexp(log_psi)
    if name == "ValueAtRisk":
        return np.log(1.0 * (log_u > np.log(k))), np.log(1.0 * (log_u <= np.log(k)))
    if name == "MinVar":
        return worst(log_u, log_v)
    if name == "MaxMinVar":
        return power(*worst(log_u, log_v), 1 / (1 + k))
    rooted = power(log_u, log_v, 1 / (1 + k))
    return rooted if name == "MaxVar" else worst(*rooted)


def _layer(law, name, k, dual, upper, start, exponential):
    """The integral outward from `start` of a distorted tail, against dx or d exp(x + shift)."""
    marks = [start]
    if name in ("ExpectedShortfall", "ValueAtRisk"):
        marks.append(law.quantile(special.logit(k) * (-1 if dual else 1)))
    if np.isnan(marks).any():
        return np.nan
    halves = (law.edges[1:] + law.edges[:-1]) / 2
    steps = np.arange(np.floor(law.edges[0]), min(law.edges[-1], 500), 2.0)
    edges = np.unique(np.concatenate([law.edges, halves, steps[1:], marks]))
    x, weights = on_panels(edges[edges >= start] if upper else edges[edges <= start])
    if not x.size:
        return 0.0
    odds = law.log_odds(x)
    pair = -np.logaddexp(0, -odds), -np.logaddexp(0, odds)
    pair = distort(name, k, *pair[::-1])[::-1] if dual else distort(name, k, *pair)
    parts = (weights * np.exp(pair[upper] + exponential * (x + law.shift))).sum(axis=1)
    # NaN says that the table is too short to tell.
    return parts.sum() if parts[-upper] <= 1e-13 * max(parts.sum(), 1e-3) else np.nan


def _diverges(law, name, k):
    return name in ("MaxVar", "MinMaxVar", "MaxMinVar") and 1 + k >= law.strip[1]


def bid_ask(law, name, k, claim, terms=()):
    """For a spot of 1. `terms` are the strikes."""
    cuts = np.log(terms) - law.shift

    def side(ask):
        if claim == "butterfly":
            return _butterfly(law, name, k, ask, *terms)
        if claim == "put":
            beyond = max(terms[0] - np.exp(law.edges[-1] + law.shift), 0)
            return beyond + _layer(law, name, k, not ask, False, cuts[0], True)
        if ask and claim != "log_return" and _diverges(law, name, k):
            return np.inf
        if claim == "call":
            beyond = max(np.exp(law.edges[0] + law.shift) - terms[0], 0)
            return beyond + _layer(law, name, k, ask, True, cuts[0], True)
        if claim == "asset":
            return np.exp(law.edges[0] + law.shift) + _layer(
                law, name, k, ask, True, law.edges[0], True
            )
        above, below = (_layer(law, name, k, ask, up, law.mean, False) for up in (True, False))
        return law.mean + law.shift + above - below

    return side(False), side(True)


def _butterfly(law, name, k, ask, low, middle, high):
    height = middle - low
    images = height - np.abs(np.exp(np.minimum(law.edges + law.shift, 50)) - middle)
    graded = height * np.append(1 - 2.0 ** -np.arange(45), 1)
    edges = np.unique(np.concatenate([images[images > 0], graded, np.linspace(0, height, 40)]))
    y, weights = on_panels(edges)
    a, b = (law.log_odds(np.log(s) - law.shift) for s in (low + y, high - y))
    inside = np.where(
        a + b < 0, special.expit(b) - special.expit(a), special.expit(-a) - special.expit(-b)
    )
    log_above = np.log(np.clip(inside, 0, 1))
    log_below = np.minimum(np.logaddexp(special.log_expit(a), special.log_expit(-b)), 0)
    if ask:
        return np.sum(weights * np.exp(distort(name, k, log_above, log_below)[0]))
    return np.sum(weights * np.exp(distort(name, k, log_below, log_above)[1]))
