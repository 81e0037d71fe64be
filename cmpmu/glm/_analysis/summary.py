"""The printed summary of a fit."""

import math
import textwrap
from typing import Any

from .._data.formulas import Formulas
from .exports import TextSummary, TextTable

_FEW_ROWS = 20  # for each coefficient; below it, maximum likelihood overstates nu by over 5%


def reml_advice(results: Any, can_refit: bool) -> list[str]:
    """Maximum likelihood overstates nu by about the coefficients' share of the rows."""
    rows, df = results.model.wnobs, results.df_resid
    harmless = min(rows / _FEW_ROWS, math.sqrt(2 * rows))  # or the bias exceeds a standard error
    if results.reml or results.model.nu is not None or not 0 < df < rows - harmless:
        return []
    bias = (rows - df) / df
    return [
        f"With {rows / (rows - df):.3g} rows for each coefficient, maximum likelihood overstates "
        f"nu by about {bias:.{0 if bias > 0.02 else 1}%}, and standard errors are too small"
        + ": use fit(reml=True)"
        * can_refit
    ]


def nesting_note(formulas: Formulas | None) -> list[str]:
    if formulas is None or not formulas.aliases:
        return []
    names = [name for name in formulas.frame.columns if formulas.is_nested(name)]
    return [
        f"The factors {names} are nested: combinations that do not exist have no coefficient, and "
        "the others are measured from first levels. Compare the levels by marginal_means"
    ]


def poisson_note(test: Any, has_constant_nu: bool) -> str:
    note = (
        f"Against Poisson (nu = 1), by test_poisson(): likelihood ratio {test.statistic:.4g} on "
        f"{test.df} df, p = {test.pvalue:.3g}"
    )
    return note + ". The row for nu tests nu = 0" * has_constant_nu


def summarise(
    results: Any,
    title: str,
    dispersion: str,
    notes: list[str],
    alpha: float,
    yname: str | None,
    xname: Any,
) -> TextSummary:
    model = results.model
    left = {
        "Dep. Variable:": yname or model.endog_names,
        "Link Function:": type(model.link).__name__,
        "Dispersion nu:": dispersion + " (fixed)" * (model.nu is not None),
        "Converged:": results.converged,
        "Covariance Type:": results.cov_type,
        "Rows Dropped:": model.n_dropped,
    }
    right = {
        "No. Observations:": f"{model.wnobs:.12g}",
        "Df Residuals:": f"{results.df_resid:.12g}",
        "Df Model:": results.df_model,
        "REML " * results.reml + "Log-Likelihood:": f"{results.llf:.4f}",
        "AIC (by ML):" if results.reml else "AIC:": f"{results.aic:.2f}",
        "BIC (by ML):" if results.reml else "BIC:": f"{results.bic:.2f}",
    }
    names = {"yname": left["Dep. Variable:"], "xname": parameter_names(model, xname)}
    gleft, gright = ([(key, [str(value)]) for key, value in side.items()] for side in (left, right))
    summary = TextSummary()
    summary.add_table_2cols(results, title, gleft, gright, **names)
    if len(results.params):
        summary.add_table_params(results, alpha=alpha, use_t=results.use_t, **names)
    for table in summary.tables:  # statsmodels offers no way to choose their class
        table.__class__ = TextTable
    if notes:
        summary.add_extra_txt([textwrap.fill(f"{note}.", 78) for note in notes])
    return summary


def random_effects_table(
    sds: Any, correlations: Any, sizes: dict[str, int], alpha: float
) -> TextTable:
    rows = []
    for group, size in sizes.items():
        lines = [(f"sd {term}", values) for term, values in sds.loc[group].iterrows()]
        lines += [
            (f"corr {term}, {other}", values)
            for (own, term, other), values in correlations.iterrows()
            if own == group
        ]
        for place, (name, values) in enumerate(lines):
            start = ["", ""] if place else [group, str(size)]
            rows.append([*start, name, *(f"{value:.4f}" for value in values)])
    headers = [
        "Group",
        "Levels",
        "Random effect",
        "estimate",
        f"[{alpha / 2:g}",
        f"{1 - alpha / 2:g}]",
    ]
    return TextTable(
        rows,
        headers,
        txt_fmt={
            "data_aligns": "lrlrrr",
            "header_align": "r",
            "colsep": "   ",
            "table_dec_above": "=",
            "table_dec_below": "=",
        },
    )


def parameter_names(model: Any, xname: Any) -> list[str]:
    """Return the names to print: the user's for all parameters, or for the mean's."""
    names, given = model.exog_names, [] if xname is None else list(xname)
    if xname is not None and len(given) not in (len(names), len(names) - model.k_extra):
        raise ValueError(f"xname must hold one name for each of {names}, or of the mean's")
    return [*given, *names[len(given) :]]


_TextSummary = TextSummary  # the name under which stored summaries know it
