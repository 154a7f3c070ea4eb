"""One valid instance of every model and every law, for tests that run over all of them."""

import jax
import jax.numpy as jnp

import jaxrisk as jrk

# Parameters are stored as arrays, so the precision must be settled before they are built.
jax.config.update("jax_enable_x64", True)


def laplace_characteristic(u, scale):
    return 1 / (1 + (scale * u) ** 2)


def skewed_cumulant(z, size):
    return 0.02 * z**2 - 2 * jnp.log1p(size * z)


def weibull_density(x, shape):
    return shape * x ** (shape - 1) * jnp.exp(-(x**shape))


def joint_normal_characteristic(u, correlation):
    return jnp.exp(0.1j * u[0] - 0.5 * (u @ u) - correlation * u[0] * u[1])


def everywhere(weights, *parameters):
    return -jnp.inf, jnp.inf


HESTON = {"v0": 0.03, "kappa": 2.0, "theta": 0.04, "sigma": 0.5, "rho": -0.7}
JUMPS = {"intensity": 0.4, "jump_mean": -0.12, "jump_std": 0.18}
DISPERSION = [[0.04, 0.01], [0.01, 0.09]]
CLOCKED = {"location": [0.1, 0.0], "dispersion": DISPERSION, "theta": [-0.1, 0.05], "nu": 0.3}

MODELS = {
    "BlackScholes": jrk.BlackScholes(sigma=0.2),
    "Heston": jrk.Heston(**HESTON),
    "Bates": jrk.Bates(**HESTON, **JUMPS),
    "Merton": jrk.Merton(sigma=0.12, **JUMPS),
    "Kou": jrk.Kou(sigma=0.15, intensity=3.0, p_up=0.2, eta_up=25.0, eta_down=10.0),
    "VarianceGamma": jrk.VarianceGamma(sigma=0.12, nu=0.2, theta=-0.14),
    "NormalInverseGaussian": jrk.NormalInverseGaussian(alpha=15.0, beta=-5.0, delta=0.5),
    "CGMY": jrk.CGMY(C=0.3, G=6.0, M=12.0, Y=0.6),
    "BilateralGamma": jrk.BilateralGamma(4.0, 30.0, 2.5, 12.0),
}

JOINT_LAWS = {
    "MultivariateNormal": jrk.MultivariateNormal([0.05, 0.02], DISPERSION),
    "MultivariateVarianceGamma": jrk.MultivariateVarianceGamma(**CLOCKED),
    "MultivariateNormalInverseGaussian": jrk.MultivariateNormalInverseGaussian(**CLOCKED),
    "FactorModel": jrk.FactorModel(
        [jrk.Gamma(2.0, 10.0), jrk.Normal(0.01, 0.1), jrk.Normal(0.02, 0.2)],
        loadings=[[-1.0, 1.0, 0.0], [-0.5, 0.0, 1.0]],
        location=[0.25, 0.1],
    ),
    "JointCharacteristicLaw": jrk.JointCharacteristicLaw(
        joint_normal_characteristic, 0.3, dimension=2, strip=everywhere, cone=0.7
    ),
}

# Supports, strips, mixture weights and covariances are tied by constraints: a finite difference
# must leave infinite leaves alone and step by less than 1e-8 in a weight, or keep their sum.
LAWS = {
    "Normal": jrk.Normal(0.1, 0.3),
    "LogNormal": jrk.LogNormal(0.1, 0.4),
    "StudentT": jrk.StudentT(9.0, 0.1, 0.5),
    "Uniform": jrk.Uniform(-1.0, 2.0),
    "Exponential": jrk.Exponential(2.0),
    "Gamma": jrk.Gamma(3.0, 2.0),
    "Pareto": jrk.Pareto(8.0, 2.0),
    "Discrete": jrk.Discrete([-1.0, 0.5, 2.0], [0.2, 0.5, 0.3]),
    "Mixture": jrk.Mixture([jrk.Normal(0.0, 1.0), jrk.Exponential(0.5)], [0.7, 0.3]),
    "IndependentSum": jrk.Gamma(2.0, 3.0) + jrk.Normal(0.1, 0.5),
    "IndependentSum by convolution": jrk.Uniform(0.0, 2.0) + jrk.Exponential(1.5),
    "IndependentSum with atoms": jrk.Discrete([0.0, 3.0], [0.8, 0.2]) + jrk.Normal(0.1, 0.5),
    "CompoundPoisson": jrk.CompoundPoisson(2.0, jrk.Gamma(1.5, 2.0)),
    "CharacteristicLaw": jrk.CharacteristicLaw(
        laplace_characteristic, 0.5, strip=(-1.9, 1.9), cone=0.7
    ),
    "CumulantLaw": jrk.CumulantLaw(skewed_cumulant, 0.1, strip=(-9.0, jnp.inf), cone=0.7),
    "DensityLaw": jrk.DensityLaw(weibull_density, 1.5, support=(0.0, jnp.inf)),
    **{f"{name} portfolio": law.portfolio([1.5, -0.5]) for name, law in JOINT_LAWS.items()},
}
