"""A likelihood that is out of reach is refused after little work, with the reason."""

import jax.numpy as jnp
import numpy as np
import pytest

import steinppl as sp
from steinppl.montecarlo import chains


@sp.model
def triangles(nodes):
    ties = sp.observed("ties", support=sp.constraints.boolean)
    half = jnp.zeros((nodes, nodes)).at[np.triu_indices(nodes, 1)].set(ties)
    count = jnp.trace(jnp.linalg.matrix_power(half + half.T, 3)) / 6
    sp.factor("graph", sp.param("edge") * ties.sum() + sp.param("triangle") * count)


@pytest.mark.parametrize(("engine", "nodes"), [(sp.MLE(), 40), (sp.NUTS(), 25)])
def test_a_costly_row_is_refused_before_any_chain_runs(engine, nodes, rng, monkeypatch):
    monkeypatch.delattr(chains, "begin_chains")
    ties = rng.random((1, nodes * (nodes - 1) // 2)) < 0.2
    with pytest.raises(sp.FitError, match=f"rows of {ties.size} values are too costly"):
        sp.fit(triangles(nodes), {"ties": ties}, engine)


@pytest.mark.slow
def test_chains_that_do_not_mix_draw_no_more_than_their_trials(rng, monkeypatch):
    @sp.model
    def two_phases():
        spins = 2 * sp.observed("x", support=sp.constraints.boolean) - 1
        sp.factor("all", sp.param("coupling") * spins.sum() ** 2 / 40)

    thinnings, original = [], chains.continue_chains
    monkeypatch.setattr(
        chains, "continue_chains", lambda *a: thinnings.append(a[-1]) or original(*a)
    )
    x = (rng.random((100, 20)) < 0.01) ^ (rng.random((100, 1)) < 0.5)
    with pytest.raises(sp.FitError, match="do not mix"):
        sp.fit(two_phases, x, sp.MLE())
    assert thinnings.count(max(thinnings)) == 1
