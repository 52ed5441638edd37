"""Compilation, caches, many data sets, blocks, devices and processes."""

import os
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import steinppl as sp
from gallery.benchmarks import accuracy, families, surveys, workloads
from gallery.benchmarks.clusters import clustered, glm
from gallery.paper import models
from steinppl.data import blocks
from tests.helpers import density, identity, mean, regression, regression_data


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
    monkeypatch.setattr(blocks, "_LARGEST", 640)
    monkeypatch.setattr(blocks, "_CACHE_BYTES", 1)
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
import jax, jax.numpy as jnp, numpy as np, pandas as pd
import steinppl as sp
from gallery.benchmarks import families
from gallery.paper import models

address, rank, path = sys.argv[1], int(sys.argv[2]), sys.argv[3]
jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
x = np.array_split(np.load(path), 2)[rank]
fits = [sp.fit(models.tanh, sp.sharded(x), e)["fit"] for e in (sp.DLE(jnp.tanh), sp.DLE())]
frame = pd.DataFrame(x, columns=list("abcde"))
z = np.c_[np.ones(len(x)), x[:, 0], (x[:, 1] > 1) * rank]
separated = {"x": (x[:, 2] > 0) & (z[:, 2] == 0), "z": z}
for model, data, message in [
    (models.tanh, x * np.nan if rank else x, "missing" if rank else "Process 1"),
    (models.tanh, {"x": frame[list("bacde")] if rank else frame}, "same order"),
    (families.logistic_regression, separated, "no finite estimate of 'beta[2]',"),
]:
    try:
        sp.fit(model, sp.sharded(data), sp.DLE(sp.features.sufficient()))
    except (sp.DataError, sp.FitError) as error:
        assert message in str(error), error
    else:
        sys.exit(f"No error says {message}.")
np.save(f"{path}.{rank}.npy", [[*f["estimate"].values, *f["std_error"].values] for f in fits])
"""

WIDE_WORKER = """
import sys
import jax, numpy as np
import steinppl as sp
from tests.api.test_scale import large_fits

address, rank, path = sys.argv[1], int(sys.argv[2]), sys.argv[3]
jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
np.save(f"{path}.{rank}.npy", large_fits(lambda x: sp.sharded(np.split(x, [len(x) // 3])[rank])))
"""


CLUSTER_WORKER = """
import sys
import jax, numpy as np, pytest
import steinppl as sp
from tests.api.test_scale import clustered_fits

address, rank, path = sys.argv[1], int(sys.argv[2]), sys.argv[3]
jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
with pytest.raises(sp.DataError, match="more than one process"):
    clustered_fits(lambda clusters: np.arange(len(clusters)) % 2 == rank, sp.sharded)
np.save(f"{path}.{rank}.npy", clustered_fits(lambda clusters: (clusters < 15) == rank, sp.sharded))
"""


def clustered_fits(mine, share):
    data, clusters = clustered(np.random.default_rng(0), "logit", 50)
    rows = mine(clusters)
    data = share({name: values[rows] for name, values in data.items()})
    labels = [f"ward {k}" for k in clusters[rows]]
    engines = sp.DLE(), sp.DLE(lambda y, z: y * jnp.r_[z, z[1:] ** 2])
    fits = [sp.fit(glm("logit"), data, engine, clusters=labels)["fit"] for engine in engines]
    return [[*f["std_error"].values, f["gof_pvalue"], f["n_clusters"]] for f in fits]


def large_fits(share):
    """Estimates in standard errors, the logs of those, and the p-values of some large fits."""
    rng = np.random.default_rng(0)
    cases = [
        (models.tanh, models.draw_tanh(rng, 30_000)),
        (families.ising, (rng.random((900, 17)) < 0.35).cumsum(1) % 2),
        (workloads.graphical_model, rng.normal(size=(900, 13))),
    ]
    fits = [sp.fit(model, share(x))["fit"] for model, x in cases]
    for model, data, *_ in (surveys.potts_case(rng), surveys.ising_case(rng)):
        fits.append(sp.fit(model, share(data["x"]), missing="impute")["fit"])
    parts = [
        (f["estimate"] / f["std_error"], np.log(f["std_error"]), f["gof_pvalue"]) for f in fits
    ]
    return np.concatenate([np.ravel(part) for own in parts for part in own])


def beside_two_processes(script, path, alone):
    """What `alone` returns, and what each of two processes saved."""
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    workers = [
        subprocess.Popen(
            [sys.executable, "-c", script, address, rank, path],
            env=environment | {"JAX_NUM_CPU_DEVICES": devices},
        )
        for rank, devices in (("0", "1"), ("1", "3"))
    ]
    try:
        expected = alone()
        assert [worker.wait(240) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
            worker.wait()
    return expected, [np.load(f"{path}.{rank}.npy") for rank in "01"]


@pytest.mark.study
def test_two_processes_agree_with_one_on_networks_and_on_many_rows(tmp_path):
    expected, found = beside_two_processes(
        WIDE_WORKER, tmp_path / "x", lambda: large_fits(np.array)
    )
    assert_allclose(found, [expected] * 2, atol=2e-3, rtol=0)  # The search stops within 1e-3 s.e.


@pytest.mark.slow
def test_two_processes_agree_with_one_on_clusters(tmp_path):
    def alone():
        return clustered_fits(lambda clusters: clusters >= 0, dict)

    expected, found = beside_two_processes(CLUSTER_WORKER, tmp_path / "x", alone)
    assert_allclose(found, [expected] * 2, rtol=1e-6)


@pytest.mark.slow
def test_two_unequal_processes_give_the_one_process_answer(rng, tmp_path):
    x, path = models.draw_tanh(rng, 1001), tmp_path / "x.npy"
    np.save(path, x)

    def alone():
        fits = [sp.fit(models.tanh, x, e)["fit"] for e in (sp.DLE(jnp.tanh), sp.DLE())]
        return [[*fit["estimate"].values, *fit["std_error"].values] for fit in fits]

    expected, found = beside_two_processes(WORKER, path, alone)
    assert_allclose(found, [expected] * 2, atol=1e-9, rtol=0)


@pytest.mark.slow
def test_features_learnt_from_a_sample_are_used_on_every_row(rng):
    x = rng.normal(size=(40_000, 3)) * [1, 2, 3] + [1, 0, -1]
    model = density(lambda x, theta: theta[:3] @ x - theta[3:] @ x**2 / 2, shape=6)
    result = sp.fit(model, x)
    fit, mle = result["fit"], np.r_[x.mean(0), np.ones(3)] / np.tile(x.var(0), 2)
    assert_allclose((fit["estimate"] - mle) / fit["std_error"], 0, atol=0.1)
    assert_allclose(fit["std_error"][3:], mle[3:] * np.sqrt(2 / len(x)), rtol=0.02)
    assert 7000 < fit["gof_rows"] < 9500 and "read a sample of" in str(sp.summary(result))
    shuffled = sp.fit(model, rng.permutation(x))["fit"]
    assert_allclose(shuffled["gof_statistic"], fit["gof_statistic"], rtol=1e-6)


def test_the_progress_bar_names_the_stages_and_is_silent_unless_watched(rng, capsys):
    sp.fit(mean, rng.normal(size=50), progress=True)
    shown = capsys.readouterr().err
    assert shown.index("searching") < shown.index("testing the fit") < shown.index("Fitted: 100%")
    sp.fit(mean, rng.normal(size=50))
    assert not capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("dispersion", [1, 3])
def test_a_regression_on_very_many_rows_is_the_mle_even_if_the_model_is_wrong(dispersion, rng):
    z = np.c_[np.ones(70_000), rng.normal(size=70_000)]
    y = dispersion * rng.poisson(np.exp(z @ [1, 0.3]) / dispersion)
    fit = sp.fit(workloads.poisson_regression, {"y": y, "z": z})["fit"]
    reference = sm.Poisson(y, z).fit(disp=False, cov_type="HC0")
    assert_allclose((fit["estimate"] - reference.params) / reference.bse, 0, atol=0.3)
    assert_allclose(fit["std_error"], reference.bse, rtol=0.03)


@pytest.mark.study
def test_a_mixture_on_very_many_rows_keeps_both_components():
    # Score matching loses one of them here, and what is left passes for an exponential family.
    case = accuracy.MODELS["Mixture, 2-d, overlapping"]
    fit = sp.fit(case.model, {name: v[0] for name, v in case.data(1, 70_000, 1).items()})["fit"]
    share = fit["estimate"].sel(parameter="share").item()
    assert min(share, 1 - share) == pytest.approx(0.4, abs=4 * np.sqrt(0.4 * 0.6 / 70_000) * 1.2)
