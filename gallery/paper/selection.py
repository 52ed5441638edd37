"""Model selection by the criterion nℓ − b + p, among three nested models."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import steinppl as sp
from gallery.common import run, save


@sp.model
def tilted(count):
    """A standard Gaussian in five dimensions, with its first `count` means free."""
    x = sp.observed("x")
    sp.factor("energy", -x @ x / 2 + sp.param("mean", shape=count) @ x[:count])


def main(output, small=False):
    models = {"too small": tilted(1), "true": tilted(2), "too large": tilted(3)}
    features = {"linear": sp.features.polynomial(1), "tanh": jnp.tanh}
    rng, count = np.random.default_rng(0), 60 if small else 200
    choices = [
        sp.select_model(models, rng.normal([0.3, 0.2, 0, 0, 0], size=(1000, 5)), features)
        for _ in range(count)
    ]
    shares = {name: np.mean([c["best_model"] == name for c in choices]) for name in models}
    print({name: f"{share:.1%}" for name, share in shares.items()})
    figure, ax = plt.subplots(figsize=(6, 3.6), layout="constrained")
    ax.bar_label(ax.bar(shares.keys(), shares.values(), label=f"{count} data sets"), fmt="{:.0%}")
    ax.set(xlabel="model chosen", ylabel="share of data sets", ylim=(0, 1))
    ax.legend()
    save(figure, output, "selection")
    return shares


def check(shares):
    assert shares["true"] >= 0.75


if __name__ == "__main__":
    run(main, check)
