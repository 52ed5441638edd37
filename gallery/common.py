"""What the gallery's scripts share."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt

import steinppl as sp


def run(main, check):
    """Run a script from the command line, and check its results."""
    parser = argparse.ArgumentParser(description=main.__globals__["__doc__"])
    parser.add_argument("--small", action="store_true", help="a quick run at a small size")
    parser.add_argument("--output", type=Path, default=Path("output"), help="where figures go")
    options = parser.parse_args()
    check(main(options.output, options.small))


def save(figure, output, name):
    output.mkdir(parents=True, exist_ok=True)
    figure.savefig(output / f"{name}.png", dpi=110)
    plt.close(figure)
    print(f"Saved {output / name}.png")


def beside_nuts(model, data, output, name, small, parameters=None, **options):
    """Fit by DLE and by NUTS, print both, and plot them side by side."""
    dle = sp.fit(model, data, **options)
    nuts = sp.fit(model, data, sp.NUTS(), chains=2 if small else 4, **options)
    comparison = sp.compare_fits({"DLE": dle, "NUTS": nuts}, reference="NUTS")
    print(sp.summary(dle), f"\nAgainst NUTS ({nuts['fit'].attrs['normalizer']}):", sep="\n")
    print(comparison.sel(fit="DLE", drop=True)[["mean_shift", "sd_ratio"]].to_dataframe().round(2))
    save(sp.plot_comparison(comparison, parameters=parameters)[0].figure, output, name)
    divergences = int(nuts["sample_stats"]["diverging"].sum())
    return dle, comparison.sel(fit="DLE").assign(divergences=divergences)


def save_network(fit, parameter, output, name):
    """Print a sparse fit's strongest links and its summary's notes, and draw all the links."""
    summary = sp.summary(fit)
    table, lines = summary.to_dataframe(), str(summary).splitlines()
    links = table[table.index.str.startswith(f"{parameter}[") & (table["estimate"] != 0)]
    links.index = links.index.str.removeprefix(f"{parameter}[").str[:-1].rename(None)
    strongest = links.sort_values("estimate", key=abs, ascending=False).head(8)
    print(lines[0], f"The strongest of {len(links)} links:", strongest.round(3), sep="\n")
    print(*lines[2 + int(fit["fit"]["selected"].sum()) :], sep="\n")
    save(sp.plot_network(fit, parameter)[0].figure, output, f"{name}_links")
    return links
