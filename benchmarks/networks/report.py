"""The comparison's tables: one of every figure, and a short one of the held-out losses."""

import math

import pandas as pd

from ..common import judged, print_table
from .heads import COLUMNS

DIGITS = {"NLL": 3, "RPS": 3, "coverage": 1, "width": 2, "epoch": 1}
TAUGHT = "robust, 3"  # the one line that the manual teaches
TARGET = 0.01


def standard_error(values: pd.Series) -> float:
    return values.std() / math.sqrt(values.count())


def with_error(values: pd.Series, digits: int) -> str:
    return f"{values.mean():.{digits}f} ± {standard_error(values):.{digits}f}"


def by_column(runs: pd.DataFrame) -> pd.DataFrame:
    """Return each column's runs, with the number of components that the validation loss chose."""
    columns = []
    for column, (head, sizes) in COLUMNS.items():
        candidates = runs[(runs["head"] == head) & runs["components"].isin(sizes)]
        chosen = candidates.groupby(["data", "seed"], sort=False)["validation"].idxmin()
        columns.append(candidates.loc[chosen].assign(head=column))
    return pd.concat(columns)


def report(runs: pd.DataFrame) -> None:
    results = by_column(runs)
    heads = list(results["head"].unique())
    details, summary, ranks, behind = [], [], [], []
    for data_set, table in results.groupby("data", sort=False):
        losses = table.pivot(index="seed", columns="head", values="NLL")[heads]
        best = losses.mean().idxmin()
        gaps = losses.sub(losses[best], axis=0)
        for head, own in table.groupby("head", sort=False):
            figures = [with_error(own[name], digits) for name, digits in DIGITS.items()]
            gap = "**best**" if head == best else with_error(gaps[head], 3)
            sizes = " ".join(map(str, own["components"])) * (len(COLUMNS[head][1]) > 1)
            details.append([data_set * (head == heads[0]), head, sizes, gap, *figures])
        marks = (gaps.mean() <= gaps.apply(standard_error)).map({True: "**", False: ""})
        summary.append([data_set, *(marks + losses.mean().map("{:.3f}".format) + marks)])
        behind.append([data_set, best, judged(gaps[TAUGHT].mean(), TARGET, digits=3)])
        ranks.append(losses.mean().rank())

    print("\nMeans and standard errors over the seeds; coverage in percent, an epoch in ms")
    print_table(["data", "head", "components", "NLL above the best", *DIGITS], details)
    print("\nHeld-out NLL; bold is the best, or within one paired standard error of it")
    summary.append(["mean rank", *pd.DataFrame(ranks).mean().map("{:.1f}".format)])
    print_table(["data", *heads], summary)
    print(f"\nHow far the head '{TAUGHT}' is above the best; the target is {TARGET}")
    print_table(["data", "best head", "gap"], behind)
    print("\nDiverged runs:", runs.groupby("head", sort=False)["diverged"].sum().to_dict())
