"""What a process keeps between fits is bounded, and a second process can reuse compiled code."""

import functools
import gc
import json
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend import core
from numpy.testing import assert_allclose

import steinppl as sp
from steinppl import runtime
from tests.helpers import density, estimate, identity, mean, regression

PROGRAMS = 4
"""A cache this small fills after a few edits."""


def live_programs():
    gc.collect()
    return len(jax.devices()[0].client.live_executables())


def live_traces():
    gc.collect()
    return sum(type(thing) is core.Jaxpr for thing in gc.get_objects())


@pytest.fixture
def small_cache(monkeypatch):
    monkeypatch.setattr(
        runtime, "_program", functools.lru_cache(PROGRAMS)(runtime._program.__wrapped__)
    )


def new_number(k):
    sp.log_density(density(lambda x, theta: -theta * x**2 / (k + 0.5)), np.ones(3), {"theta": 1})


def new_covariate(k):
    data = {"y": np.ones(3), "z": np.ones((3, k))}
    sp.log_density(regression, data, {"beta": np.ones(k), "sigma": 1})


def new_feature(k):
    sp.fit(mean, np.random.default_rng(0).normal(size=50), sp.DLE(lambda x: (k + 0.5) * x))


@pytest.mark.parametrize("edit", [new_number, new_covariate, new_feature])
def test_the_code_of_old_edits_is_freed(edit, small_cache):
    for k in range(1, 1 + PROGRAMS):
        edit(k)
    full = live_programs()
    for k in range(1 + PROGRAMS, 3 + PROGRAMS):
        edit(k)
    assert live_programs() <= full


def test_code_in_use_is_kept_and_so_is_the_users_own(small_cache, compilations):
    users = jax.jit(lambda x: x + 1)
    users(1.0)
    for k in range(1, 2 + PROGRAMS):
        new_number(0), new_number(k)
    with compilations() as found:
        new_number(0), users(1.0)
    assert not found


@pytest.mark.slow
def test_fitting_the_same_model_again_keeps_no_traces(rng):
    model = density(lambda x, theta: -(jnp.tanh(x) ** 2) - jax.nn.softplus((x - theta) ** 2))
    fit = functools.partial(sp.fit, model, rng.normal(size=50), sp.DLE(jnp.tanh))
    fit(), fit()
    before = live_traces()
    fit(), fit()
    assert live_traces() <= before


def test_a_number_wrapped_in_an_array_compiles_nothing_when_it_changes(rng, compilations):
    def fit(shift):
        model = density(lambda x, theta: -((x - theta - shift) ** 2) / 2)
        return estimate(sp.fit(model, x, sp.DLE(identity)))

    x = rng.normal(size=50)
    fit(np.array([1.0]))
    with compilations() as found:
        assert_allclose(fit(np.array([2.0])), x.mean() - 2)
    assert not found


def test_a_loop_is_not_unrolled(rng):
    steps = []

    def step(_, value):
        steps.append(value)
        return value + 0.01

    model = density(lambda x, theta: -((jax.lax.fori_loop(0, 100, step, x) - theta) ** 2) / 2)
    assert_allclose(sp.log_density(model, [0.0], {"theta": 0}), -0.5)
    assert len(steps) < 100


def test_a_jitted_helper_does_not_get_the_users_own_array():
    @jax.jit
    def shifted(offset, x):
        offset += 1
        return x + offset[0]

    offset = np.zeros(1)
    model = density(lambda x, theta: theta * shifted(offset, x))
    assert_allclose(sp.log_density(model, [0.0], {"theta": 1}), 1)
    assert offset == 0


SESSION = """
import collections, json, sys
import jax, jax.numpy as jnp, numpy as np
import steinppl as sp
from gallery.benchmarks import families

jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
events = collections.Counter()
jax.monitoring.register_event_listener(lambda name, **_: events.update([name.split("/")[-1]]))
x = np.random.default_rng(0).gamma(5, size=200)
engines = sp.DLE(), sp.DLE(lambda x: (x, jnp.log(x)))
found = [sp.fit(families.gamma, x, e)["fit"]["estimate"].values.tolist() for e in engines]
print(json.dumps([events["cache_hits"], events["cache_misses"], found]))
"""


@pytest.mark.slow
def test_a_second_process_finds_all_its_code_in_the_persistent_cache(tmp_path):
    def session(hash_seed):
        done = subprocess.run(
            [sys.executable, "-c", SESSION, str(tmp_path)],
            env=os.environ | {"PYTHONHASHSEED": hash_seed},
            capture_output=True,
            check=True,
            text=True,
        )
        return json.loads(done.stdout)

    (_, compiled, first), (hits, misses, second) = session("1"), session("2")
    assert hits >= compiled > 0 and misses == 0 and second == first
