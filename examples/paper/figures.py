"""Figures 1 to 3."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from cmpmu import cmp_mu

from .published import STAGES


def pmfs() -> Figure:
    figure = Figure(figsize=(10, 3), layout="constrained")
    for ax, mu in zip(figure.subplots(1, 3, sharey=True), (3, 6, 12), strict=True):
        k = np.arange(2 * mu + 6)
        for shift, nu in ((-0.28, 2.1), (0, 1), (0.28, 0.4)):
            ax.bar(k + shift, cmp_mu.pmf(k, mu, nu), 0.28, label=f"nu = {nu}")
        ax.set(title=f"mu = {mu}", xlabel="count")
    figure.axes[0].set_ylabel("probability")
    figure.axes[-1].legend(frameon=False)
    return figure


def pit_quantiles(fits: dict[str, Any]) -> Figure:
    figure = Figure(figsize=(3.4 * len(fits), 3.4), layout="constrained")
    for ax, (name, fit) in zip(
        figure.subplots(1, len(fits), squeeze=False)[0], fits.items(), strict=True
    ):
        fit.plot_pit_quantiles(random_state=0, ax=ax)
        ax.set_title(name)
    return figure


def cotton_curves(fit: Any, cotton: pd.DataFrame) -> Figure:
    figure, grid = Figure(figsize=(11, 3), layout="constrained"), np.linspace(0, 1, 50)
    jitter = np.random.default_rng(0).uniform(-0.025, 0.025, len(cotton))
    for ax, stage in zip(figure.subplots(1, len(STAGES), sharey=True), STAGES, strict=True):
        predicted, rows = (
            fit.get_prediction({"stages": stage, "defol": grid}),
            cotton.stages == stage,
        )
        ax.fill_between(grid, *predicted.conf_int().T, alpha=0.3, linewidth=0)
        ax.plot(grid, predicted.predicted_mean)
        ax.plot((cotton.defol + jitter)[rows], cotton.nc[rows], ".", color="0.25")
        ax.set(title=stage, xlabel="defoliation")
    figure.axes[0].set_ylabel("bolls, with mean and 95% band")
    return figure
