"""Compilation, caches, many data sets, blocks, devices and processes."""

import os
import socket
import subprocess
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import steinppl as sp
from gallery.benchmarks import families
from gallery.paper import models
from steinppl.numerics import rows
from tests.helpers import density, estimate, identity, mean, regression, regression_data

SHIFT = 0.0


def test_fitting_leaves_the_jax_settings_alone(rng):
    before = dict(jax.config.values)
    assert sp.fit(mean, rng.normal(size=50))["fit"]["estimate"].dtype == np.float64
    assert dict(jax.config.values) == before and jnp.ones(1).dtype == np.float32


def test_similar_lengths_and_new_arrays_compile_nothing(rng, compilations):
    def fit(count):
        weights = jnp.asarray(rng.normal(size=3))
        model = density(lambda x, theta: -x @ x / 2 + theta * jnp.tanh(x @ weights))
        x = rng.normal(size=(count, 3))
        return [sp.fit(model, x, e) for e in (sp.DLE(), sp.DLE(lambda x: jnp.tanh(x @ weights)))]

    with compilations() as first:
        fit(500)
    with compilations() as later:
        fit(500), fit(473), fit(531)
    assert first and not later


def test_no_change_is_hidden_by_a_cache(rng, monkeypatch):
    array, items, thing = np.zeros(1), {"shift": [0.0]}, types.SimpleNamespace(shift=0.0)
    x = rng.normal(size=50)
    changes = [
        (lambda: array[0], lambda: array.fill(1)),
        (lambda: jnp.asarray(array).sum(), lambda: array.fill(2)),
        (lambda: items["shift"][-1], lambda: items["shift"].append(1.0)),
        (lambda: thing.shift, lambda: setattr(thing, "shift", 1.0)),
        (lambda: SHIFT, lambda: monkeypatch.setitem(globals(), "SHIFT", 1.0)),
    ]
    for read, change in changes:
        model = density(lambda x, theta, read=read: -((x - theta - read()) ** 2) / 2)
        engine = sp.DLE(lambda x, read=read: (1 + read()) * x)
        for _ in range(2):
            assert_allclose(estimate(sp.fit(model, x, engine)), x.mean() - float(read()))
            change()


def test_numpy_arrays_are_shared_safely_with_float32_code(rng):
    x, before, after = rng.normal(size=50), np.full(3, 0.1), np.full(3, 0.1)
    users = jax.jit(lambda value: value + before)
    users(1.0)
    model = density(lambda x, theta: -(((x + before + after).mean() - theta) ** 2) / 2)
    assert_allclose(estimate(sp.fit(model, x, sp.DLE(identity))), x.mean() + 0.2, atol=1e-12)
    assert jax.jit(lambda value: value + after)(1.0).dtype == users(1.0).dtype == np.float32


def test_many_fits_equal_single_ones_and_mark_failures(rng):
    x = rng.gamma(3, size=(5, 100))
    x[1], x[3, 7] = 2.0, np.nan
    with pytest.warns(sp.FitWarning, match="replicate 3.*missing"):
        fits = sp.fit_many(families.gamma, x)
    assert fits["converged"].values.tolist() == [True, False, True, False, True]
    assert fits["estimate"][[1, 3]].isnull().all() and "ratio" not in fits
    single = sp.fit(families.gamma, x[4])["fit"]
    for name in ("estimate", "covariance", "gof_pvalue"):
        assert_allclose(fits[name][4], single[name], rtol=1e-6)


def test_blocks_give_the_answer_of_one_even_when_not_cached(rng, monkeypatch):
    data = regression_data(rng, 1500)
    whole = sp.fit(regression, data)["fit"]
    monkeypatch.setattr(rows, "_LARGEST", 640)
    monkeypatch.setattr(rows, "_CACHE_BYTES", 1)
    pieces = sp.fit(regression, data)["fit"]
    for name in ("estimate", "covariance", "ratio"):
        assert_allclose(pieces[name], whole[name], rtol=1e-6)


def test_a_problem_too_large_is_refused_with_its_size():
    with pytest.raises(sp.FitError, match=r"about [\d,]+ GB.*sp\.sharded"):
        sp.fit(mean, np.broadcast_to(1.0, 10**12), sp.DLE(identity))
    wide = density(lambda x, theta: theta.sum() * x, shape=10**6)
    with pytest.raises(sp.FitError, match="GB"):
        sp.fit(wide, np.ones(10))


WORKER = """
import sys
import jax, jax.numpy as jnp, numpy as np
import steinppl as sp
from gallery.paper import models

address, rank, path = sys.argv[1], int(sys.argv[2]), sys.argv[3]
jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
x = np.array_split(np.load(path), 2)[rank]
fits = [sp.fit(models.tanh, sp.sharded(x), e)["fit"] for e in (sp.DLE(jnp.tanh), sp.DLE())]
try:
    sp.fit(models.tanh, sp.sharded(x * np.nan if rank else x))
except sp.DataError:
    np.save(f"{path}.{rank}.npy", [[*f["estimate"].values, *f["std_error"].values] for f in fits])
"""


def test_two_processes_of_two_devices_give_the_one_process_estimate(rng, tmp_path):
    x, path = models.draw_tanh(rng, 1001), tmp_path / "x.npy"
    np.save(path, x)
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    environment["JAX_NUM_CPU_DEVICES"] = "2"
    commands = [[sys.executable, "-c", WORKER, address, rank, path] for rank in "01"]
    workers = [subprocess.Popen(command, env=environment) for command in commands]
    try:
        fits = [sp.fit(models.tanh, x, e)["fit"] for e in (sp.DLE(jnp.tanh), sp.DLE())]
        assert [worker.wait(240) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
    expected = [[*fit["estimate"].values, *fit["std_error"].values] for fit in fits]
    for rank in "01":
        assert_allclose(np.load(f"{path}.{rank}.npy"), expected, atol=1e-9, rtol=0)
