"""Tables 1, 3, 4 and 5, with our figures beside the published ones."""

from typing import Any

import pandas as pd

from . import published
from .models import fit_model


def show(title: str, table: pd.DataFrame) -> None:
    print(f"\n{title}\n\n{table.to_string()}")


def _coefficients(
    ours: Any, columns: dict, terms: dict[str, str], spread: str, measure: str
) -> pd.DataFrame:
    table = {}
    for name, printed in columns.items():
        fit = fit_model(name, ours)
        estimates, errors = (values[list(terms.values())] for values in fit[:2])
        spreads = (
            errors.map("{:.3f}".format)
            if spread == "se"
            else (estimates / errors).abs().map("{:.2f}".format)
        )
        cells = [
            f"{estimate:.3f} ({value})" for estimate, value in zip(estimates, spreads, strict=True)
        ]
        table[name, "ours"] = [*cells, f"{fit.dispersion:.4g}", f"{getattr(fit, measure):.2f}"]
        table[name, "paper"] = ["no fit"] * (len(terms) + 2)
        if printed is not None:
            pairs = zip(printed.estimates.split(), printed.spreads.split(), strict=True)
            table[name, "paper"] = [
                *(f"{a} ({b})" for a, b in pairs),
                printed.dispersion,
                printed.fit,
            ]
    return pd.DataFrame(table, [*terms, "dispersion", measure])


def table_1(attendance: Any) -> None:
    table = _coefficients(attendance, published.TABLE_1, published.TABLE_1_TERMS, "se", "llf")
    show("Table 1. Attendance: estimate (standard error)", table)


def table_3(bids: Any) -> None:
    table = _coefficients(bids, published.TABLE_3, published.TABLE_3_TERMS, "t", "llf")
    show("Table 3. Takeover bids: estimate (|t|)", table)


def tables_4_and_5(cotton: dict[str, Any]) -> None:
    table = {}
    for name, printed in published.TABLE_4.items():
        table[name, "ours"] = [round(fit_model(name, ours).aic, 2) for ours in cotton.values()]
        table[name, "paper"] = printed
    show("Table 4. Cotton bolls: AIC", pd.DataFrame(table, list(cotton)))
    table = _coefficients(cotton["V"], published.TABLE_5, published.TABLE_5_TERMS, "t", "aic")
    show("Table 5. Cotton bolls, predictor V: estimate (|t|)", table)
