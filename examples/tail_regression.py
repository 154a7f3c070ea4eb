"""Train one network on the mean of its squared errors and on their worst 5%, in float32.

A few of the examples follow another curve, and no input says which. Training on the mean gives them
up. Training on the tail accepts a worse average to keep the worst errors down.
"""

import argparse

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxrisk as jrk

BATCH = 512
TAIL = jrk.ExpectedShortfall(tail=0.05)


def examples(seed, size):
    rng = np.random.default_rng(seed)
    x = rng.uniform(-2, 2, size)
    rare = rng.random(size) < 0.06
    y = np.sin(2 * x) + 0.1 * rng.normal(size=size) + rare * 1.5 * np.exp(-((x - 0.5) ** 2))
    return jnp.asarray(x, "float32"), jnp.asarray(y, "float32")


def squared_errors(model, x, y):
    return (jax.vmap(model)(x) - y) ** 2


@eqx.filter_jit
def train(model, distortion, x, y, steps, key):
    optimiser = optax.adam(optax.cosine_decay_schedule(1e-2, steps))
    weights, rest = eqx.partition(model, eqx.is_array)

    def objective(weights, rows):
        errors = squared_errors(eqx.combine(weights, rest), x[rows], y[rows])
        return jrk.spectral_loss(errors, distortion)  # in place of errors.mean()

    def step(carry, key):
        weights, state = carry
        gradient = jax.grad(objective)(weights, jax.random.randint(key, (BATCH,), 0, x.size))
        updates, state = optimiser.update(gradient, state)
        return (optax.apply_updates(weights, updates), state), None

    start = (weights, optimiser.init(weights))
    (weights, _), _ = jax.lax.scan(step, start, jax.random.split(key, steps))
    return eqx.combine(weights, rest)


def draw(path, x, y, models):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(figsize=(7, 4), layout="constrained")
    axes.plot(x[:3000], y[:3000], ".", color="0.7", markersize=2, label="held-out examples")
    grid = jnp.linspace(-2, 2, 200, dtype="float32")
    for name, model in models.items():
        axes.plot(grid, jax.vmap(model)(grid), label=f"trained on {name}")
    axes.set(xlabel="x", ylabel="y")
    axes.legend()
    figure.savefig(path, dpi=150)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="train briefly")
    parser.add_argument("--plot", metavar="FILE", help="draw the two fits")
    options = parser.parse_args()

    training, held_out = examples(0, 20_000), examples(1, 50_000)
    start = eqx.nn.MLP("scalar", "scalar", 32, 2, jnp.tanh, key=jax.random.key(0), dtype="float32")
    steps = 1000 if options.quick else 20_000
    # A tail of 1 is the mean, so both runs share one compiled program.
    objectives = {"the mean": jrk.ExpectedShortfall(tail=1.0), "the worst 5%": TAIL}
    models = {}
    print(f"{'trained on':14}{'held-out mean':>15}{'held-out worst 5%':>20}")
    for name, distortion in objectives.items():
        models[name] = train(start, distortion, *training, steps, jax.random.key(1))
        errors = eqx.filter_jit(squared_errors)(models[name], *held_out)
        print(f"{name:14}{errors.mean():15.3f}{jrk.spectral_loss(errors, TAIL):20.3f}")
    if options.plot:
        draw(options.plot, *held_out, models)


if __name__ == "__main__":
    main()
