"""Learn to hedge a sold call under a distortion, with trading costs, in float32.

The ask of a strategy is the premium of what is left to pay after hedging. A network that sees the
time, the price and its own position is trained to lower that ask, and is then compared with the
Black-Scholes delta on fresh paths.
"""

import argparse

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax.scipy.special import ndtr

import jaxrisk as jrk

SPOT = STRIKE = 100.0
SIGMA, MATURITY, DATES = 0.2, 0.25, 20
COST = 0.004  # of the value traded
BATCH = 1024
PSI = jrk.MinMaxVar(0.5)


def simulate(key, paths):
    """Black-Scholes prices with no drift, as dates by paths."""
    variance = SIGMA**2 * MATURITY / DATES
    steps = jnp.sqrt(variance) * jax.random.normal(key, (DATES, paths)) - variance / 2
    return SPOT * jnp.exp(jnp.pad(jnp.cumsum(steps, axis=0), ((1, 0), (0, 0))))


def no_hedge(remaining, price, held):
    return held


def delta(remaining, price, held):
    deviation = SIGMA * jnp.sqrt(remaining)
    return ndtr(jnp.log(price / STRIKE) / deviation + deviation / 2)


class Policy(eqx.Module):
    network: eqx.nn.MLP

    def __call__(self, remaining, price, held):
        moneyness = jnp.log(price / STRIKE) / (SIGMA * MATURITY**0.5)
        return held + self.network(jnp.stack([remaining / MATURITY, moneyness, 2 * held - 1]))


def left_to_pay(strategy, prices):
    """The call's payoff and the costs, less the gains from trading, on each path."""

    def trade(held, date):
        remaining, price, following = date
        position = jax.vmap(strategy, (None, 0, 0))(remaining, price, held)
        return position, COST * price * jnp.abs(position - held) - position * (following - price)

    remaining = MATURITY * (1 - jnp.arange(DATES) / DATES)
    _, outlays = jax.lax.scan(
        trade, jnp.zeros_like(prices[0]), (remaining, prices[:-1], prices[1:])
    )
    return jrk.Call(STRIKE)(prices[-1]) + outlays.sum(axis=0)


@eqx.filter_jit
def train(policy, steps, key):
    schedule = optax.cosine_decay_schedule(1e-2, steps)
    optimiser = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(schedule))
    weights, rest = eqx.partition(policy, eqx.is_array)

    def ask(weights, key):
        losses = left_to_pay(eqx.combine(weights, rest), simulate(key, BATCH))
        return jrk.spectral_loss(losses, PSI)

    def step(carry, key):
        weights, state = carry
        updates, state = optimiser.update(jax.grad(ask)(weights, key), state)
        return (optax.apply_updates(weights, updates), state), None

    start = (weights, optimiser.init(weights))
    (weights, _), _ = jax.lax.scan(step, start, jax.random.split(key, steps))
    return eqx.combine(weights, rest)


def draw(path, losses):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(figsize=(7, 4), layout="constrained")
    for name in ("delta", "network"):
        axes.hist(losses[name], bins=120, range=(0, 12), density=True, histtype="step", label=name)
    axes.set(xlabel="payoff and costs less trading gains", ylabel="density")
    axes.legend()
    figure.savefig(path, dpi=150)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="train briefly")
    parser.add_argument("--plot", metavar="FILE", help="draw what each hedge leaves to pay")
    options = parser.parse_args()

    start = Policy(eqx.nn.MLP(3, "scalar", 32, 2, jax.nn.silu, key=jax.random.key(0)))
    policy = train(start, 100 if options.quick else 2500, jax.random.key(1))
    prices = simulate(jax.random.key(2), 10_000 if options.quick else 100_000)
    strategies = {"none": no_hedge, "delta": delta, "network": policy}
    losses = {name: eqx.filter_jit(left_to_pay)(s, prices) for name, s in strategies.items()}
    print(f"{'hedge':10}{'mean':>8}{'ask':>8}   under {PSI}")
    for name, loss in losses.items():
        ask, error = jrk.premium(loss, PSI), jrk.standard_error(-loss, PSI)
        print(f"{name:10}{loss.mean():8.3f}{ask:8.3f} +- {error:.3f}")
    if options.plot:
        draw(options.plot, losses)


if __name__ == "__main__":
    main()
