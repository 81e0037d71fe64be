"""Demand recovered from sales that stop at the stock, beside a fit that ignores the cap."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from cmpmu import GLM, cmp_mu

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the picture")
arguments = parser.parse_args()


def true_mean(discount):
    return np.exp(2 + 2.5 * discount)


# The days are simulated, so that the true demand is known. The fits see only the sales.
rng = np.random.default_rng(0)
days = pd.DataFrame({"discount": rng.uniform(0, 0.4, 400), "stock": rng.integers(10, 19, 400)})
demand = cmp_mu.rvs(true_mean(days.discount), 0.7, random_state=rng)
days["sales"], sold_out = np.minimum(demand, days.stock), demand >= days.stock
days["upper"] = np.where(sold_out, np.inf, days.sales)
print(f"Sold out on {sold_out.mean():.0%} of the days. True slope 2.50, true nu 0.70")

fits = {
    "ignoring the cap": GLM.from_formula("sales ~ discount", days).fit(),
    "with upper=": GLM.from_formula("sales ~ discount", days, upper="upper").fit(),
}
grid = pd.DataFrame({"discount": np.linspace(0, 0.4, 100)})
figure = Figure(figsize=(7, 4), layout="constrained")
ax = figure.subplots()
ax.plot(days.discount[~sold_out], days.sales[~sold_out], ".", color="0.6", label="sales")
ax.plot(days.discount[sold_out], days.sales[sold_out], "^", color="0.3", ms=3, label="sold out")
for color, (name, fit) in zip(["C1", "C0"], fits.items(), strict=True):
    band = fit.get_prediction(grid).summary_frame()
    ax.fill_between(
        grid.discount, band.mean_ci_lower, band.mean_ci_upper, color=color, alpha=0.25, lw=0
    )
    ax.plot(grid.discount, band["mean"], color=color, label=f"fit {name}")
    print(f"Fit {name}: slope {fit.params['discount']:.2f}, nu {fit.nu:.2f}")
ax.plot(grid.discount, true_mean(grid.discount), "k--", label="true mean demand")
ax.set(xlabel="discount", ylabel="units a day", ylim=(0, 25))
ax.legend(frameon=False, loc="upper left", ncols=2)
arguments.output.mkdir(parents=True, exist_ok=True)
figure.savefig(arguments.output / "demand.png", dpi=110)
print(f"Picture: {arguments.output / 'demand.png'}")
