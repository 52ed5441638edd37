"""NumPyro's NUTS, compiled once for each kind of target and run in chunks that show progress."""

import functools
import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Protocol

import jax
import numpy as np
from numpyro.infer.hmc import hmc

from steinppl.runtime import Array, compiled, in_float64, progress_bar

_CHUNK = 100


class Target(Protocol):
    """A pytree, so that its arrays are arguments of the compiled sampler."""

    def potential(self, position: Array) -> Array:
        """Minus the log density."""


def kernels(target: Any, position: Array, key: Array, **settings: Any) -> tuple[Any, Any]:
    """A first state, and the function from a state and a target to the next state."""
    start, step = hmc(potential_fn_gen=lambda given: given.potential, algo="NUTS")
    state = start(position, model_args=(target,), rng_key=key, trajectory_length=None, **settings)
    return state, lambda state, given: step(state, model_args=(given,))


def _settings(warmup: int, dense: bool) -> dict[str, Any]:
    return {"num_warmup": warmup, "dense_mass": dense, "target_accept_prob": 0.9}


@functools.partial(compiled, static_argnums=(3, 4))
def _start(target: Target, position: Array, seed: Array, warmup: int, dense: bool) -> Any:
    key = jax.random.PRNGKey(seed)
    state = kernels(target, position, key, **_settings(warmup, dense))[0]
    return jax.tree.map(lambda leaf: jax.numpy.asarray(leaf, jax.numpy.result_type(leaf)), state)


@functools.partial(compiled, static_argnums=(2, 3))
def _advance(target: Target, state: Any, warmup: int, dense: bool) -> tuple[Any, Any]:
    step = kernels(target, state.z, state.rng_key, **_settings(warmup, dense))[1]

    def iteration(state: Any, _: None) -> tuple[Any, Any]:
        state = step(state, target)
        return state, {
            "position": state.z,
            "diverging": state.diverging,
            "energy": state.energy,
            "lp": -state.potential_energy,
            "n_steps": state.num_steps,
            "acceptance_rate": state.accept_prob,
            "step_size": state.adapt_state.step_size,
        }

    return jax.lax.scan(iteration, state, length=_CHUNK)


def run_chains(
    target: Target,
    starts: Array,
    seeds: Array,
    warmup: int,
    draws: int,
    dense: bool,
    progress: bool | None,
) -> dict[str, Array]:
    """The positions and ArviZ's sample statistics, as chain × draw."""
    chunks = -(-(warmup + draws) // _CHUNK)
    stopped: list[bool] = []

    @in_float64
    def chain(state: Any) -> dict[str, Array]:
        pieces: list[Any] = []
        while len(pieces) < chunks and not stopped:
            state, piece = _advance(target, state, warmup, dense)
            pieces.append(jax.tree.map(np.asarray, piece))
            bar.update(_CHUNK)
        return jax.tree.map(lambda *parts: np.concatenate(parts)[warmup:][:draws], *pieces)

    states = [_start(target, *pair, warmup, dense) for pair in zip(starts, seeds, strict=True)]
    with progress_bar(len(states) * chunks * _CHUNK, "Sampling", progress) as bar:
        _advance(target, states[0], warmup, dense)  # Compiled here once, not in every thread.
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            try:
                results = list(pool.map(chain, states))
            finally:
                stopped.append(True)  # So that an interrupt does not wait for the chains.
    return jax.tree.map(lambda *parts: np.stack(parts), *results)
