"""The summary of a fit, whose names, which come from data, stay text in HTML, LaTeX and CSV."""

import copy
import csv
import html
import io
import math
import textwrap
from collections.abc import Callable, Iterable, Sequence
from itertools import compress
from typing import Any, Self

import numpy as np
import pandas as pd
from statsmodels.iolib import summary as statsmodels_summary
from statsmodels.iolib import summary2
from statsmodels.iolib.table import SimpleTable
from statsmodels.iolib.tableformatting import fmt_params

from ..._checks import RefusalError
from .._data.formulas import Formulas
from .._mixed.check import Accuracy
from .._predictors import Grouping
from .untyped import StatsmodelsSummary, StatsmodelsSummary2

_LATEX = str.maketrans(
    {character: f"\\{character}" for character in "#$%&_{}"}
    | {character: f"${character}$" for character in "<>|"}
    | {"\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"\textasciitilde{}", "\n": " "}
)
# statsmodels escapes some characters in some cells of summary2, and would escape ours once more.
# So they pass through it as Unicode's noncharacters, which are reserved for such internal use.
_HIDDEN = {code: 0xFDD0 + place for place, code in enumerate(_LATEX)}
_HIDDEN_AS_LATEX = {hidden: _LATEX[code] for code, hidden in _HIDDEN.items()}
_FEW_GROUPS = 30  # below it, a 5% test by the normal distribution rejects 6% or more
_FEW_ROWS = 20  # for each coefficient; below it, maximum likelihood overstates nu by over 5%


def _as_html(text: str) -> str:
    return html.escape(text, quote=False)


def _as_latex(text: str) -> str:
    # statsmodels deletes any two dollar signs in a row, even if the first is escaped.
    return text.translate(_LATEX).replace(r"\$$", r"\${}$")


def _hidden_from_latex(text: str) -> str:
    hidden = text.translate(_HIDDEN)
    # At the start of a row, these would be read as options of the line break before it.
    return "{}" + hidden if text.startswith(("[", "*")) else hidden


def _as_csv_cell(value: Any) -> str:
    """A spreadsheet would run what starts like a formula, unless an apostrophe leads."""
    text = str(value).strip()
    try:
        float(text)
    except ValueError:
        return f"'{text}" if text.startswith(("=", "+", "-", "@")) else text
    return text


def _as_csv(rows: Iterable[Iterable[Any]]) -> str:
    lines = io.StringIO()
    csv.writer(lines, lineterminator="\n").writerows(map(_as_csv_cell, row) for row in rows)
    return lines.getvalue().removesuffix("\n")


class SummaryTable(SimpleTable):
    """One of the `tables` of a `Summary`. It extends statsmodels' `SimpleTable`.

    Parameters
    ----------
    data : list of list
        The cells, row by row.
    headers, stubs : list of str, optional
        The labels of the columns and of the rows.
    title : str, optional
        The table's title.
    datatypes, csv_fmt, txt_fmt, ltx_fmt, html_fmt, celltype, rowtype : optional
        The layout, as in `SimpleTable`.
    **fmt_dict
        More options for the layout.
    """

    def _escaped(self, escape: Callable[[str], str]) -> SimpleTable:
        table = copy.deepcopy(self)
        for cell in (cell for row in table for cell in row if isinstance(cell.data, str)):
            cell.data = escape(cell.data)
        table.title = self.title and escape(self.title)
        return table

    def as_html(self, **options: Any) -> str:
        """Return the table as HTML.

        Parameters
        ----------
        **options
            The options for the layout of `SimpleTable`.

        Returns
        -------
        str
            The table, with special characters escaped.
        """
        return str(SimpleTable.as_html(self._escaped(_as_html), **options))

    def as_latex_tabular(self, center: bool = True, **options: Any) -> str:
        """Return the table as LaTeX.

        Parameters
        ----------
        center : bool, default True
            Whether to centre it.
        **options
            The options for the layout of `SimpleTable`.

        Returns
        -------
        str
            A `tabular`, with special characters escaped.
        """
        options = {"replacements": {}} | options
        return str(SimpleTable.as_latex_tabular(self._escaped(_as_latex), center, **options))

    def as_csv(self, **options: Any) -> str:
        """Return the table as CSV.

        Parameters
        ----------
        **options
            The options for the layout of `SimpleTable`.

        Returns
        -------
        str
            The table. A name that a spreadsheet would run as a formula gets a leading apostrophe.
        """
        if options:  # they describe statsmodels' own layout
            return str(SimpleTable.as_csv(self._escaped(_as_csv_cell), **options))
        return _as_csv([[self.title], *self.data] if self.title else self.data)


class Summary(StatsmodelsSummary):
    """The tables and notes that `summary` returns. It extends statsmodels' `Summary`.

    Print it, or export it by `as_text` or by one of the methods below.

    Attributes
    ----------
    tables : list of SummaryTable
        The fit, the estimates, and any smooths and random effects.
    """

    def _with_notes(self, escape: Callable[[str], str]) -> statsmodels_summary.Summary:
        summary = copy.copy(self)
        if self.extra_txt:
            summary.extra_txt = "\n".join(map(escape, self.extra_txt.split("\n")))
        return summary

    def as_html(self) -> str:
        """Return the summary as HTML.

        Returns
        -------
        str
            The tables and the notes, with special characters escaped.
        """
        return str(statsmodels_summary.Summary.as_html(self._with_notes(_as_html)))

    def as_latex(self) -> str:
        """Return the summary as LaTeX.

        Returns
        -------
        str
            The tables and the notes, with special characters escaped.
        """
        return str(statsmodels_summary.Summary.as_latex(self._with_notes(_as_latex)))

    def as_csv(self) -> str:
        """Return the summary as CSV.

        Returns
        -------
        str
            The tables and the notes. A name that a spreadsheet would run as a formula gets a
            leading apostrophe.
        """
        return str(
            statsmodels_summary.Summary.as_csv(self._with_notes(lambda line: _as_csv([[line]])))
        )


class Summary2(StatsmodelsSummary2):
    """The tables and notes that `summary2` returns. It extends statsmodels' class.

    Attributes
    ----------
    tables : list of DataFrame
        The fit, the estimates, and any smooths and random effects.
    """

    def _with_cells(self, escape: Callable[[str], str]) -> Self:
        def if_text(value: Any) -> Any:
            return escape(value) if isinstance(value, str) else value

        summary = copy.copy(self)
        summary.tables = [table.map(if_text).rename(index=if_text) for table in self.tables]
        return summary

    def as_html(self) -> str:
        """Return the summary as HTML.

        Returns
        -------
        str
            The tables and the notes, with special characters escaped.
        """
        escaped = self._with_cells(_as_html)
        escaped.extra_txt = [_as_html(note) for note in self.extra_txt]
        return str(summary2.Summary.as_html(escaped))

    def as_latex(self, label: str = "") -> str:
        """Return the summary as LaTeX.

        Parameters
        ----------
        label : str, optional
            The key by which a document refers to the table.

        Returns
        -------
        str
            The tables and the notes, with special characters escaped.
        """
        escaped = self._with_cells(_hidden_from_latex)
        escaped.title = self.title and _as_latex(self.title)
        escaped.extra_txt = [_as_latex(note) for note in self.extra_txt]
        return str(summary2.Summary.as_latex(escaped, label)).translate(_HIDDEN_AS_LATEX)


def with_names_as_text(plain: statsmodels_summary.Summary) -> Summary:
    """Return a summary that statsmodels made, in the classes that escape what they export."""
    summary = Summary()
    vars(summary).update(vars(plain))
    for table in summary.tables:  # statsmodels offers no way to choose their class
        table.__class__ = SummaryTable
    return summary


def reml_advice(results: Any, can_refit: bool) -> list[str]:
    """Maximum likelihood overstates nu by about the coefficients' share of the rows."""
    rows, df = results.model.wnobs, results.df_resid
    # The second keeps the bias below one error.
    harmless = min(rows / _FEW_ROWS, math.sqrt(2 * rows))
    if results.reml or results.model.nu is not None or not 0 < df < rows - harmless:
        return []
    bias = (rows - df) / df
    return [
        f"With {rows / (rows - df):.3g} rows for each coefficient, maximum likelihood overstates "
        f"nu by about {bias:.{0 if bias > 0.02 else 1}%}, and standard errors are too small"
        + (": use fit(reml=True)" if can_refit else "")
    ]


def censoring_note(censored: int, rows: int) -> list[str]:
    if not censored:
        return []
    return [
        f"{censored:,} of the {rows:,} rows are censored. The estimates describe the counts before "
        "censoring"
    ]


def nesting_note(formulas: Formulas | None) -> list[str]:
    if formulas is None or not formulas.aliases:
        return []
    names = list(dict.fromkeys(name for nest in formulas.nests for name in nest.levels))
    return [
        f"The factors {names} are nested: combinations that do not exist have no coefficient, and "
        "the others are measured from first levels. Compare the levels by marginal_means"
    ]


def poisson_note(test: Any, has_constant_nu: bool) -> str:
    note = (
        f"Against Poisson (nu = 1), by test_poisson(): likelihood ratio {test.statistic:.4g} on "
        f"{test.df} df, p = {test.pvalue:.3g}"
    )
    return f"{note}. The row for nu tests nu = 0" if has_constant_nu else note


def summarise(
    results: Any,
    title: str,
    dispersion: str,
    notes: list[str],
    alpha: float,
    yname: str | None,
    xname: Any,
    shown: np.ndarray,
) -> Summary:
    """`shown` marks the parameters to list: those of smooths are left out."""
    model, by_ml = results.model, " (by ML)" if results.reml and shown.all() else ""
    left = {
        "Dep. Variable:": yname or model.endog_names,
        "Link Function:": type(model.link).__name__,
        "Dispersion nu:": dispersion if model.nu is None else f"{dispersion} (fixed)",
        "Converged:": results.converged,
        "Covariance Type:": results.cov_type,
        "Rows Dropped:": model.n_dropped,
    }
    right = {
        "No. Observations:": f"{model.wnobs:.12g}",
        "Df Residuals:": f"{results.df_resid:{'.12g' if shown.all() else '.2f'}}",
        "Df Model:": f"{results.df_model:{'d' if shown.all() else '.2f'}}",
        "REML Log-Likelihood:" if results.reml else "Log-Likelihood:": f"{results.llf:.4f}",
        f"AIC{by_ml}:": f"{results.aic:.2f}",
        f"BIC{by_ml}:": f"{results.bic:.2f}",
    }
    names = {"yname": left["Dep. Variable:"], "xname": parameter_names(model, xname)}
    gleft, gright = ([(key, [str(value)]) for key, value in side.items()] for side in (left, right))
    summary = statsmodels_summary.Summary()
    summary.add_table_2cols(results, title, gleft, gright, **names)
    if shown.any():
        columns = (
            results.params,
            results.bse,
            results.tvalues,
            results.pvalues,
            results.conf_int(alpha),
        )
        listed = results, *(column[shown] for column in columns)
        names["xname"] = list(compress(names["xname"], shown))
        table = statsmodels_summary.summary_params(
            listed, alpha=alpha, use_t=results.use_t, **names
        )
        summary.tables.append(table)
    if notes:
        summary.add_extra_txt([textwrap.fill(f"{note}.", 78) for note in notes])
    return with_names_as_text(summary)


def with_df_column(table: SummaryTable, df: Iterable[float]) -> SummaryTable:
    (_, *headers), *rows = table.data
    cells = [
        [*row[1:], f"{own:.1f}" if own < 1e6 else "inf"] for row, own in zip(rows, df, strict=True)
    ]
    return SummaryTable(
        cells, [*headers, "df"], [row[0] for row in rows], txt_fmt=fmt_params | {"colwidths": 9}
    )


def method_note(nodes: int, accuracy: Accuracy | None, is_filter: bool) -> str:
    error = math.inf if accuracy is None else accuracy.laplace_error
    if nodes == 1:
        check = "It was not checked"
        if error < math.inf:
            check = f"Quadrature would move the estimates by {error:.2f} standard errors"
        return f"The likelihood is Laplace's approximation. {check}"
    method = "a filter on a grid" if is_filter else "adaptive quadrature"
    note = f"The likelihood is by {method}, with {nodes} nodes"
    if error == math.inf:
        return note
    return f"{note}. Laplace's approximation is off by {error:.2f} standard errors"


def few_groups_advice(groupings: Sequence[Grouping], has_t: bool, is_reml: bool) -> list[str]:
    """With few levels a variance is rough, and so are the standard errors that rest on it."""
    sizes = {g.name: g.size for g in groupings if not g.timeline}
    if (has_t and is_reml) or min(sizes.values(), default=_FEW_GROUPS) >= _FEW_GROUPS:
        return []
    name = min(sizes, key=sizes.__getitem__)
    return [
        f"With only {sizes[name]} levels of {name!r}, tests of what differs between them reject "
        "too often: use fit(reml=True, use_t=True)"
    ]


def random_effects_table(
    sds: Any, correlations: Any, serials: Any, sizes: dict[str, int], alpha: float
) -> SummaryTable:
    rows = []
    for group, size in sizes.items():
        lines = [(f"sd {term}", values) for term, values in sds.loc[group].iterrows()]
        lines += [
            (f"corr {term}, {other}", values)
            for (own, term, other), values in correlations.iterrows()
            if own == group
        ]
        lines += [
            (f"{name}, by {unit}" if unit else name, values)
            for (own, name), (*values, unit) in serials.iterrows()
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
    return _plain_table(rows, headers, "lrlrrr")


def _plain_table(rows: list[list[str]], headers: list[str], aligns: str) -> SummaryTable:
    lines = {"table_dec_above": "=", "table_dec_below": "="}
    layout = {"data_aligns": aligns, "header_align": "r", "colsep": "   "}
    return SummaryTable(rows, headers, txt_fmt=layout | lines)


def smooths_table(smooths: pd.DataFrame) -> SummaryTable:
    rows = [
        [str(name), f"{edf:.2f}", f"{statistic:.2f}", f"{df:.3g}", f"{pvalue:.3f}"]
        for name, edf, statistic, df, pvalue in smooths.itertuples()
    ]
    return _plain_table(rows, ["Smooth", "edf", "statistic", "df", "p-value"], "lrrrr")


def parameter_names(model: Any, xname: Any) -> list[str]:
    """Return the names to print: the user's for all parameters, or for the mean's."""
    names, given = model.exog_names, [] if xname is None else list(xname)
    if xname is not None and len(given) not in (len(names), len(names) - model.k_extra):
        raise RefusalError(f"xname must hold one name for each of {names}, or of the mean's")
    return [*given, *names[len(given) :]]
