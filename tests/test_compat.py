"""Each use of another library's internals still does what it is there for."""

import subprocess
import sys

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer.reparam import Reparam

from steinppl import compat


def test_jax_reads_an_array_as_it_is_now():
    array = np.full(2, 0.1)
    users = jax.jit(lambda value: value + array)
    users(1.0)
    array[:] = 0.3
    with jax.enable_x64(True), compat.copying_arrays():
        (constant,) = jax.make_jaxpr(lambda value: value + array)(1.0).consts
    assert constant.dtype == np.float64 and constant.tolist() == [0.3, 0.3]


def test_a_traced_values_comparisons_are_seen_and_then_left_alone():
    seen = []

    def compare(value):
        return value == "a", "b" != value, value == value  # noqa: SIM300

    with compat.watching_comparisons(lambda value, *rest: seen.append(rest)):
        jax.make_jaxpr(lambda value: compare(value))(1)
    jax.make_jaxpr(lambda value: compare(value))(1)
    assert seen == [("a", __file__), ("b", __file__)]


def test_a_reparameteriser_is_recognised():
    class Asks(Reparam):
        def __call__(self, name, fn, obs):
            return None, compat.inside_reparameteriser()

    with numpyro.handlers.reparam(config={"x": Asks()}):
        assert numpyro.sample("x", dist.Normal()) is True
        assert not compat.inside_reparameteriser()


def test_masks_are_found_under_other_wrappers():
    base = dist.Normal()
    found, (mask,) = compat.without_wrappers(base.mask(np.array([True, False])).to_event(1))
    assert found is base and mask.tolist() == [True, False]


def test_the_compiler_accepts_its_options():
    assert jax.jit(lambda x: 2 * x, compiler_options=compat.compiler_options())(1.0) == 2


@pytest.mark.slow
def test_numpyro_works_when_arviz_was_imported_first():
    code = """
import arviz, numpyro.distributions, steinppl as sp
model = sp.model(lambda: sp.factor("f", sp.observed("x") * sp.param("t")))
assert sp.log_density(model, [2.0], {"t": 3.0}).item() == 6
"""
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
