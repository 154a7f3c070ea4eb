"""The main functions and their gradients lower for CUDA with no host callback. None is compiled."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrisk as jrk
from jaxrisk.calibration.parameters import pack
from jaxrisk.calibration.quotes import ROW_WIDTH
from jaxrisk.calibration.rows import Row, _linearise_in_one_pass, linearise_row
from jaxrisk.numerics.sorting import HOST_SIZE

MODEL = jrk.Heston(v0=0.0348, kappa=1.15, theta=0.0348, sigma=0.39, rho=-0.5)
PSI = jrk.MinMaxVar(1.0)
# Long enough that a CPU would sort it on the host.
SAMPLE = np.linspace(-1, 1, 2 * HOST_SIZE)
RETURNS = np.random.default_rng(0).normal(0, 0.02, (HOST_SIZE, 3))


def host_calls(function, *arguments, platform="cuda"):
    """What the lowered program leaves to Python, to the host's LAPACK, or to a transfer."""
    text = jax.jit(function).trace(*arguments).lower(lowering_platforms=(platform,)).as_text()
    targets = re.findall(r"custom_call @([\w.]+)", text)
    transfers = re.findall(r"stablehlo\.(send|recv|infeed|outfeed)\b", text)
    return [name for name in targets if re.search("callback|python|lapack", name)] + transfers


def bid(model, psi):
    return jrk.distorted_expectation(model.asset_price(10.0, 1.0, 0.04), psi)


def cosine_bid(model, psi):
    method = jrk.TCOS(terms=64, interval=(-3.0, 3.0))
    return jrk.distorted_expectation(model.log_return(1.0), psi, method=method)


def spread(model, psi, strikes):
    bids, asks = jrk.bid_ask(model.asset_price(10.0, 1.0), psi, jrk.Call(strikes), discount=0.96)
    return jnp.sum(asks - bids)


def smoothed_loss(losses, psi):
    return jrk.spectral_loss(losses, psi, smoothing=0.1)


def least_risk(returns, psi):
    return jrk.optimal_portfolio(returns, psi, smoothing=1e-3).risk


CASES = {
    "Fourier value": (bid, MODEL, PSI),
    "T-COS": (cosine_bid, MODEL, PSI),
    "bid_ask": (spread, MODEL, PSI, np.array([9.0, 11.0])),
    "sample risk": (jrk.risk, SAMPLE, PSI),
    "sample shortfall": (jrk.risk, SAMPLE, jrk.ExpectedShortfall(tail=0.05)),
    "loss": (jrk.spectral_loss, SAMPLE, PSI),
    "smoothed loss": (smoothed_loss, SAMPLE, PSI),
    "smoothed portfolio": (least_risk, RETURNS, PSI),
}


@pytest.mark.parametrize("name", CASES)
def test_a_value_and_its_gradient_in_every_argument(name):
    function, *arguments = CASES[name]

    def both(arguments):
        return function(*arguments), jax.grad(lambda x: function(*x))(arguments)

    assert host_calls(both, arguments) == []


def test_a_batch_of_fourier_values():
    models = jax.tree.map(lambda x: jnp.full(100, x), MODEL)
    assert host_calls(jax.vmap(bid, (0, None)), models, PSI) == []


def test_the_portfolio_solver():
    assert host_calls(jrk.optimal_portfolio, RETURNS, PSI) == []


def test_the_program_of_a_calibration():
    packing, values = pack((MODEL, PSI))
    row = Row(
        values=values,
        maturity=0.5,
        strike=np.linspace(0.8, 1.2, ROW_WIDTH),
        is_call=np.ones(ROW_WIDTH, bool),
        allowed_error=np.zeros(ROW_WIDTH),
        tolerance=1e-4,
        distorted=True,
    )
    assert host_calls(lambda row: linearise_row(packing, row), row) == []
    assert host_calls(lambda row: _linearise_in_one_pass(packing, row), row) == []


def test_the_check_sees_the_callback_that_a_cpu_uses():
    assert host_calls(jrk.risk, SAMPLE, PSI, platform="cpu")
