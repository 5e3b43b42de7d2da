"""The paper's study of PM2.5 and cardiovascular mortality in US counties.

python tests/studies/pm25.py nsaph2010.csv [--plot pm25.png]
"""

import argparse

import numpy as np
from harness import header, row
from matplotlib.figure import Figure

from e2bstats import Training, e2b, priors, read_table

FORMULA = (
    "cmr ~ pm25 | healthfac + population + ses + unemploy + hh_inc + female_hh + vacant"
    " + owner_occ + eduattain + pctfam_pover"
)
DOSES = [3.5, 4.4, 5.3, 5.85, 6.4, 7.2, 8.0]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", help="the county table; vignettes/paper/pm25.md has the recipe")
    parser.add_argument("--members", type=int, default=100)
    parser.add_argument("--plot", help="write the curves to this picture")
    args = parser.parse_args()
    data = read_table(args.path)
    data["state"] = data["fips"].astype(int) // 1000
    shared = {"smoother": "local_linear", "cluster": "state", "n_jobs": -1}
    paper = {"prior": priors.positive(), "training": Training(noise=lambda fitted: 6 * fitted)}
    fits = {
        "The paper's settings": e2b(FORMULA, data, ensemble=args.members, **paper, **shared),
        "The default prior and noise": e2b(FORMULA, data, **shared),
    }
    curve, default = (fit.curve(DOSES) for fit in fits.values())
    print(fits["The paper's settings"].summary())
    header("PM2.5", "Ensemble mean (SD)", "Full-data fit (SE)", "Default prior (SE)")
    for one, other in zip(curve.itertuples(), default.itertuples()):
        pairs = (
            (one.ensemble_mean, one.ensemble_sd),
            (one.estimate, one.se),
            (other.estimate, other.se),
        )
        row(one.dose, *(f"{value:.1f} ({spread:.1f})" for value, spread in pairs))
    alone = e2b(FORMULA, data, smoother="local_linear").curve([6.4])["se"][0]
    print(f"\nWith independent counties, the default prior's SE at 6.4 is {alone:.1f}.")
    header("Mean slope (SE)", *fits)
    for low, high in ((3.5, 5.3), (5.3, 6.4), (6.4, 8.0)):
        slopes = (
            fit.contrast(high, low)[["estimate", "se"]] / (high - low) for fit in fits.values()
        )
        row(f"{low} to {high}", *("{:.1f} ({:.1f})".format(*np.ravel(s)) for s in slopes))
    header("Cap", "Counties changed", "Unsupported", "Change in deaths per 100,000 (95% interval)")
    caps = {cap: f"pmin(pm25, {cap})" for cap in (9, 7)}
    for one in fits["The default prior and noise"].policy(caps).itertuples():
        effect = f"{one.estimate:.3f} ({one.lower:.3f} to {one.upper:.3f})"
        row(one.policy, f"{one.changed:.1%}", f"{one.unsupported:.1%}", effect)
    if args.plot:
        figure = Figure(figsize=(10, 4), layout="constrained")
        for ax, (title, fit) in zip(figure.subplots(1, 2), fits.items()):
            fit.plot_curve(ax).set(xlabel="PM2.5 (µg/m³)", ylabel="Deaths per 100,000")
            ax.set_title(title, pad=52)  # above the legend
        figure.savefig(args.plot, dpi=100)


if __name__ == "__main__":
    main()
