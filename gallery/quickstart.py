"""Great discoveries per year, 1860–1959, under the Conway–Maxwell–Poisson model.

Its normaliser is an infinite series with no closed form. README.md in this folder credits the data.
"""

from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import pandas as pd
from jax.scipy.special import gammaln

import steinppl as sp


@sp.model
def com_poisson():
    y = sp.observed("discoveries", support=sp.constraints.nonnegative_integer)
    sp.factor("rate", y * sp.param("log_rate"))
    sp.factor("dispersion", -sp.param("nu", support=sp.constraints.positive) * gammaln(y + 1))


def main(output=Path("output"), small=False):
    data = pd.read_csv(Path(__file__).with_name("discoveries.csv"), index_col="year")
    fits = {"DLE": sp.fit(com_poisson, data), "NUTS": sp.fit(com_poisson, data, sp.NUTS())}
    comparison = sp.compare_fits(fits, reference="NUTS")
    print(sp.summary(fits["DLE"]), comparison.to_dataframe().round(3), sep="\n\n")

    if az.__version__.startswith("0."):
        posteriors, names = list(fits.values()), list(fits)
        az.plot_density(posteriors, data_labels=names, hdi_prob=0.999, figsize=(9, 3.4))
        plt.gcf().axes[0].legend(loc="upper left")
    else:
        plot = az.plot_dist(
            fits, visuals={"point_estimate_text": False}, figure_kwargs={"figsize": (9, 3.4)}
        )
        plot.add_legend("model", title="")
    for ax in plt.gcf().axes:
        ax.set(xlabel=ax.get_title(), title="", ylabel="posterior density")
    output.mkdir(parents=True, exist_ok=True)
    plt.savefig(output / "quickstart.png", dpi=110, bbox_inches="tight")
    plt.close()
    print(f"\nSaved {output / 'quickstart.png'}")
    return comparison.sel(fit="DLE")


def check(dle):
    assert abs(dle["mean_shift"]).max() < 0.5 and abs(dle["sd_ratio"] - 1).max() < 0.35


if __name__ == "__main__":
    check(main())
