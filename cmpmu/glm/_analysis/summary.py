"""The printed summary of a fit."""

import textwrap
from typing import Any

from .exports import TextSummary, TextTable


def summarise(results: Any, alpha: float) -> TextSummary:
    model = results.model
    dispersion = (
        "by formula"
        if model.exog_nu is not None
        else f"{results.nu:.4g}" + " (fixed)" * (model.nu is not None)
    )
    left = {
        "Dep. Variable:": model.endog_names,
        "Link Function:": type(model.link).__name__,
        "Dispersion nu:": dispersion,
        "Converged:": results.converged,
        "Covariance Type:": results.cov_type,
        "Rows Dropped:": model.n_dropped,
    }
    right = {
        "No. Observations:": f"{model.wnobs:.12g}",
        "Df Residuals:": f"{results.df_resid:.12g}",
        "Df Model:": results.df_model,
        "Log-Likelihood:": f"{results.llf:.4f}",
        "AIC:": f"{results.aic:.2f}",
        "BIC:": f"{results.bic:.2f}",
    }
    names = {"yname": model.endog_names, "xname": model.exog_names}
    gleft, gright = ([(key, [str(value)]) for key, value in side.items()] for side in (left, right))
    summary = TextSummary()
    summary.add_table_2cols(
        results, f"{model._family.title} Regression Results", gleft, gright, **names
    )
    if len(results.params):
        summary.add_table_params(results, alpha=alpha, use_t=results.use_t, **names)
    for table in summary.tables:  # statsmodels offers no way to choose their class
        table.__class__ = TextTable
    notes = list(results._estimates.notes)
    if model._problem.has_constant_nu:
        notes.append("The row for nu tests nu = 0. To test nu = 1, use test_poisson()")
    if notes:
        summary.add_extra_txt([textwrap.fill(f"{note}.", 78) for note in notes])
    return summary


_TextSummary = TextSummary  # the name under which stored summaries know it
