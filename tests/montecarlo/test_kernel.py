"""The Markov kernel leaves each distribution as it is, and the diagnostic measures what it says."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.diagnostics import split_gelman_rubin
from scipy import signal, stats

from steinppl.montecarlo import kernel, mixing
from steinppl.runtime import in_float64

CHAINS = 20_000
# A move, the log density, the least value, and the distribution's own cumulative function.
TARGETS = {
    "three values": (3, lambda x, xp: xp.log(x - 1), 2, lambda x: (x - 1) * x / 12),
    "nine values": (9, lambda x, xp: xp.log(x + 1), 0, lambda x: (x + 1) * (x + 2) / 90),
    "gaussian": ("gaussian", lambda x, xp: -((x - 5) ** 2) / 18, 0, stats.norm(5, 3).cdf),
    "line": ("line", lambda x, xp: -xp.abs(x - 1), 0, stats.laplace(1).cdf),
    "integer": ("integer", lambda x, xp: -xp.abs(x) / 2, 0, stats.dlaplace(0.5).cdf),
}


@pytest.mark.parametrize("xp", [np, jnp], ids=["NumPy", "compiled"])
@pytest.mark.parametrize("name", TARGETS)
@in_float64
def test_chains_from_one_value_reach_the_distribution(name, xp):
    (move, log_density, low, cdf), rng = TARGETS[name], np.random.default_rng(0)

    def step(place, uniforms, rate):
        return kernel.update(move, lambda x: log_density(x, xp), place, low, uniforms, rate)

    step, start = step if xp is np else jax.jit(step), xp.full(CHAINS, low + 1.0)
    place = kernel.Place(start, log_density(start, xp), xp.ones(CHAINS))
    for sweep in range(100):
        place = step(place, rng.random((2, CHAINS)), float(sweep < 20))
    np.testing.assert_allclose(place.log_density, log_density(place.value, np), atol=1e-9)
    points = np.unique(place.value)
    seen = np.searchsorted(np.sort(place.value), points, side="right") / CHAINS
    # Kolmogorov's distance passes this bound once in 10,000 times.
    assert np.abs(seen - cdf(points)).max() < stats.kstwobign.isf(1e-4) / np.sqrt(CHAINS)


@pytest.mark.parametrize("records", [40, 41])
def test_rhat_is_numpyros(rng, records):
    values = rng.normal(size=(records, 4, 3)) + rng.normal(size=(4, 3)) / 2
    expected = split_gelman_rubin(values[records % 2 :].swapaxes(0, 1)).max()
    assert mixing.split_rhat(values) == pytest.approx(expected)


@pytest.mark.parametrize("rho", [0.3, 0.8, 0.95])
def test_spaced_draws_have_the_correlation_that_was_asked_for(rng, rho):
    def run(thin):
        noise = rng.normal(size=(200 + thin * mixing.RECORDS, 1000, 1))
        return mixing.Run(signal.lfilter([1], [1, -rho], noise, 0)[200::thin], thin, 4)

    last = mixing.run_until_mixed(run, lambda runs: True)[-1]
    # Half of that spacing leaves √0.05, and twice as much wastes half of the work.
    assert 0.05**2 < rho ** last.spacing(0.05) < 0.1


@pytest.mark.parametrize(("share", "gap"), [(0.5, 4), (0.02, 10)])
def test_chains_that_are_stuck_apart_never_mix(rng, share, gap):
    def run(thin):
        apart = gap * (rng.random((400, 1)) < share)
        return mixing.Run(rng.normal(size=(32, 400, 1)) + apart, thin, 2)

    runs = mixing.run_until_mixed(run, lambda runs: len(runs) < 4)
    assert [each.thin for each in runs] == [1, 2, 4, 8] and not runs[-1].mixed


def test_the_length_that_chains_need_follows_their_gain(rng):
    def runs(draw):
        return [mixing.Run(draw(thin)[..., None], thin, 2) for thin in (8, 16, 32)]

    def slow(thin):
        """An autoregression that forgets over 200 sweeps."""
        values, kept = rng.normal(size=(32, 2000)), np.exp(-thin / 200)
        for k in range(1, 32):
            values[k] = kept * values[k - 1] + np.sqrt(1 - kept**2) * values[k]
        return values

    def stuck(thin):
        return rng.normal(size=(32, 2000)) + 5 * rng.choice([-1, 1], 2000)

    # Each half must hold five independent draws, which are 400 sweeps apart.
    assert mixing.sweeps_needed(runs(slow)) == pytest.approx(4000, rel=0.5)
    assert mixing.sweeps_needed(runs(stuck)) > 1e6
