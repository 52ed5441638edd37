"""NumPyro's NUTS, compiled once for each kind of target and run in chunks that show progress."""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Protocol, TypeAlias

import jax
import numpy as np
from jaxtyping import Float, Int, Shaped
from numpyro.infer.hmc import HMCState, hmc

from steinppl.arrays import Array, Key, Scalar, Values
from steinppl.runtime import compiled, in_float64, progress_bar

_CHUNK = 100
"""Iterations in one compiled call. More would delay the progress bar, and fewer add overhead."""
_TARGET_ACCEPTANCE = 0.9
"""Above NumPyro's 0.8: shorter steps cost a little time, and diverge less often."""
Statistics: TypeAlias = dict[str, Shaped[Array, "draws ..."]]
"""The positions and ArviZ's sample statistics of one chain."""


class Target(Protocol):
    """A pytree, so that its arrays are arguments of the compiled sampler."""

    def potential(self, position: Values) -> Scalar:
        """Minus the log density."""


def kernels(
    target: Target, position: Values, key: Key, **settings: int | float | bool
) -> tuple[HMCState, Callable[[HMCState, Target], HMCState]]:
    """A first state, and the function from a state and a target to the next state."""
    start, step = hmc(potential_fn_gen=lambda given: given.potential, algo="NUTS")
    state = start(position, model_args=(target,), rng_key=key, trajectory_length=None, **settings)
    return state, lambda state, given: step(state, model_args=(given,))


def _settings(warmup: int, dense: bool) -> dict[str, int | float | bool]:
    return {"num_warmup": warmup, "dense_mass": dense, "target_accept_prob": _TARGET_ACCEPTANCE}


@functools.partial(compiled, static_argnums=(3, 4))
def _start(
    target: Target, position: Values, seed: Int[Array, ""], warmup: int, dense: bool
) -> HMCState:
    key = jax.random.PRNGKey(seed)
    state = kernels(target, position, key, **_settings(warmup, dense))[0]
    return jax.tree.map(lambda leaf: jax.numpy.asarray(leaf, jax.numpy.result_type(leaf)), state)


@functools.partial(compiled, static_argnums=(2, 3))
def _advance(
    target: Target, state: HMCState, warmup: int, dense: bool
) -> tuple[HMCState, Statistics]:
    step = kernels(target, state.z, state.rng_key, **_settings(warmup, dense))[1]

    def iteration(state: HMCState, _: None) -> tuple[HMCState, Statistics]:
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
    starts: Float[np.ndarray, "chains size"],
    seeds: Int[np.ndarray, "chains"],
    warmup: int,
    draws: int,
    dense: bool,
    progress: bool | None,
) -> dict[str, Shaped[np.ndarray, "chains draws ..."]]:
    """The positions and ArviZ's sample statistics, as chain × draw."""
    chunks = -(-(warmup + draws) // _CHUNK)
    stopped: list[bool] = []

    @in_float64
    def chain(state: HMCState) -> Statistics:
        pieces: list[Statistics] = []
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
