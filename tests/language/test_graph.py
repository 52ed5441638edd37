"""The key of compiled code: equal computations share it, and different ones never do."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

from steinppl.language.graph import intern

X = np.array([0.3, -1.2, 2.0], np.float32)


def graph_of(function, x=X):
    return intern(jax.make_jaxpr(function)(x))


def with_rule(slope):
    """The identity, with a custom derivative."""
    function = jax.custom_jvp(lambda x: x * 1)
    function.defjvp(lambda values, tangents: (values[0], slope * tangents[0]))
    return function


def variants():
    """Fresh functions, each a small change away from another."""
    return [
        lambda x: x * 2,
        lambda x: x * 2.0001,
        lambda x: x**2,
        lambda x: x**3,
        lambda x: x - x[0],
        lambda x: x[0] - x,
        lambda x: x - x[1],
        lambda x: jnp.cumsum(x),
        lambda x: jax.lax.cumsum(x, reverse=True),
        lambda x: jax.jit(lambda y: y + 1)(x),
        lambda x: jax.jit(lambda y: y + 2)(x),
        lambda x: jax.lax.cond(x[0] > 0, jnp.sin, jnp.cos, x),
        lambda x: jax.lax.cond(x[0] > 0, jnp.cos, jnp.sin, x),
        lambda x: jax.lax.scan(lambda total, y: (total + y, total), 0.0, x)[1],
        lambda x: jax.lax.scan(lambda total, y: (total - y, total), 0.0, x)[1],
        with_rule(1.0),
        with_rule(2.0),
    ]


def test_the_same_computation_traced_twice_is_one_graph():
    for first, second in zip(variants(), variants(), strict=True):
        assert graph_of(first)[0] is graph_of(second)[0]


def test_any_difference_makes_another_graph():
    graphs = [graph_of(function)[0] for function in variants()]
    graphs += [graph_of(variants()[0], x)[0] for x in (X[:2], X.astype(np.int32))]
    assert not any(a is b for a, b in itertools.combinations(graphs, 2))


def test_an_array_is_an_argument_and_not_part_of_the_key():
    tables = np.ones(3, np.float32), np.arange(3, dtype=np.float32)
    (first, ones), (second, ramp) = (graph_of(lambda x, t=table: x @ t) for table in tables)
    assert first is second
    assert_allclose([first.run((0,), [*c, X])[0] for c in (ones, ramp)], [1.1, 2.8], rtol=1e-6)
