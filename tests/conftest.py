import contextlib
import logging

import jax
import matplotlib
import numpy as np
import pytest

matplotlib.use("Agg")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def compilations(caplog):
    """A context that lists what JAX compiles inside it."""

    @contextlib.contextmanager
    def record():
        found = []
        caplog.clear()
        with jax.log_compiles(), caplog.at_level(logging.WARNING, "jax"):
            yield found
        found += [text for text in caplog.messages if text.startswith("Compiling")]

    return record
