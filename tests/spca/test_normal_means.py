from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from scfactor._models.spca import priors
from scfactor._models.spca.priors import PRIORS, Posterior

REFERENCE = pd.read_csv(Path(__file__).with_name("ebnm.csv"))
R_FITS = {
    "point_laplace": (-478.8294436, 0.1353373, 2.158924),
    "point_normal": (-478.7029853, 0.1010411, 3.406917),
    "normal": (-532.1832503, 1, 0.9491133),
    "point_exponential": (-472.4322789, 0.1669382, 2.038923),
}
DENSITIES = {
    "laplace": lambda eta, scale: np.exp(-abs(eta) / scale) / (2 * scale),
    "normal": lambda eta, scale: np.exp(-0.5 * (eta / scale) ** 2) / (scale * np.sqrt(2 * np.pi)),
    "exponential": lambda eta, scale: (eta > 0) * np.exp(-abs(eta) / scale) / scale,
}


def solve_normal_means(x, s, family, start=(0, 0)):
    """One problem, as the second of two."""
    both = priors.solve_normal_means(np.array([x[::-1], x]), s, family, [(0, 0), start])
    return Posterior(*(values[1] for values in both))


def reference_input(name):
    return np.array(REFERENCE["x_nonneg" if "exponential" in name else "x"]), np.array(REFERENCE["s"])


def log_likelihood(posterior, s):
    return posterior.log_likelihood - np.log(s * np.sqrt(2 * np.pi)).sum()


@pytest.mark.parametrize("name", R_FITS)
def test_agrees_with_r(name):
    x, s = reference_input(name)
    posterior = solve_normal_means(x, s, PRIORS[name])
    assert log_likelihood(posterior, s) == pytest.approx(R_FITS[name][0], abs=1e-4)
    np.testing.assert_allclose(posterior.priors, R_FITS[name][1:], rtol=1e-3)
    np.testing.assert_allclose(posterior.mean, REFERENCE[f"{name}_mean"], atol=1e-3)
    np.testing.assert_allclose(np.sqrt(posterior.variance), REFERENCE[f"{name}_sd"], atol=1e-3)


@pytest.mark.parametrize("name", PRIORS)
def test_agrees_with_quadrature(name):
    x, s = np.array([-7, -2, -0.4, 0, 0.1, 0.2, -0.1, 0.5, 3, 9.0]), np.linspace(0.5, 1.5, 10)
    posterior = solve_normal_means(x, s, PRIORS[name])
    (weight, scale), density = posterior.priors, DENSITIES[name.removeprefix("point_")]

    def moments(eta):
        return weight * density(eta, scale) * np.exp(-0.5 * ((x - eta) / s) ** 2) * eta ** np.arange(3)[:, None]

    below, above = (integrate.quad_vec(moments, *ends, epsabs=1e-22, epsrel=1e-13)[0] for ends in ((-30, 0), (0, 30)))
    spike = (1 - weight) * np.exp(-0.5 * (x / s) ** 2)
    marginal = spike + below[0] + above[0]
    mean, square = (below + above)[1:] / marginal
    assert posterior.log_likelihood == pytest.approx(np.log(marginal).sum(), abs=1e-7)
    np.testing.assert_allclose(posterior.mean, mean, atol=1e-8)
    np.testing.assert_allclose(posterior.variance, square - mean**2, atol=1e-7)
    np.testing.assert_allclose(posterior.lfsr, (spike + np.minimum(below[0], above[0])) / marginal, atol=1e-8)


@pytest.mark.parametrize("name", ["laplace", "normal", "point_exponential"])
def test_slab_derivatives_agree_with_finite_differences(name):
    def at(log_scale):
        out = np.empty((priors.WRONG + 1, 1))
        offset = priors.fill_slab(PRIORS[name].slab, np.array([x]), np.array([0.7]), np.exp(log_scale), out)
        return offset + np.log(out[priors.SLAB, 0]), out[priors.FIRST, 0], out[priors.SECOND, 0]

    for x in (-20.0, -1.0, 0.3, 6.0):  # noqa: B007  # `at` reads it
        slopes = (np.array(at(0.2 + 1e-5)) - at(0.2 - 1e-5)) / 2e-5
        np.testing.assert_allclose(at(0.2)[1:], slopes[:2], rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("name", PRIORS)
def test_extreme_observations(name):
    x = np.concatenate([np.random.default_rng(0).normal(size=100), [1e6, -1e6, 3e5]])
    posterior = solve_normal_means(x, np.ones(103), PRIORS[name])
    assert np.isfinite(posterior.log_likelihood)
    assert posterior.mean[100] == pytest.approx(1e6, abs=0.01)
    assert posterior.variance[100] == pytest.approx(1, abs=1e-6)
    assert posterior.mean[101] == pytest.approx(0 if "exponential" in name else -1e6, abs=0.01)
    assert np.all(posterior.variance >= 0)
    if name == "normal":
        assert log_likelihood(posterior, np.ones(103)) == pytest.approx(stats.norm(0, np.std([x, -x])).logpdf(x).sum())


@pytest.mark.parametrize("name", PRIORS)
def test_less_spread_than_noise_gives_a_point_mass(name):
    posterior = solve_normal_means(np.linspace(-0.6, 0.5, 50), np.ones(50), PRIORS[name])
    assert posterior.priors[0] == 0
    assert not posterior.mean.any()


@given(st.sampled_from(list(R_FITS)), st.floats(1e-3, 1), st.floats(-3, 5), st.floats(-20, 20))
def test_any_warm_start_and_any_unit_reach_the_optimum(name, weight, log_scale, log_unit):
    (x, s), unit = reference_input(name), np.exp(log_unit)
    posterior = solve_normal_means(x * unit, s * unit, PRIORS[name], (weight, np.exp(log_scale) * unit))
    assert log_likelihood(posterior, s) == pytest.approx(R_FITS[name][0], abs=1e-4)
