"""A summary whose names, which come from data, stay text in HTML, LaTeX and CSV."""

import copy
import csv
import html
import io
from collections.abc import Callable, Iterable
from typing import Any

from statsmodels.iolib import summary2
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

_LATEX = str.maketrans(
    {character: f"\\{character}" for character in "#$%&_{}"}
    | {character: f"${character}$" for character in "<>|"}
    | {"\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"\textasciitilde{}", "\n": " "}
)


def _as_html(text: str) -> str:
    return html.escape(text, quote=False)


def _as_latex(text: str) -> str:
    return text.translate(_LATEX)


def _as_csv_cell(value: Any) -> str:
    """A spreadsheet would run what starts like a formula, unless an apostrophe leads."""
    text = str(value).strip()
    try:
        float(text)
    except ValueError:
        return "'" * text.startswith(("=", "+", "-", "@")) + text
    return text


def _as_csv(rows: Iterable[Iterable[Any]]) -> str:
    lines = io.StringIO()
    csv.writer(lines, lineterminator="\n").writerows(map(_as_csv_cell, row) for row in rows)
    return lines.getvalue().removesuffix("\n")


class TextTable(SimpleTable):
    def _escaped(self, escape: Callable[[str], str]) -> SimpleTable:
        table = copy.deepcopy(self)
        for cell in (cell for row in table for cell in row if isinstance(cell.data, str)):
            cell.data = escape(cell.data)
        return table

    def as_html(self, **options: Any) -> str:
        return str(SimpleTable.as_html(self._escaped(_as_html), **options))

    def as_latex_tabular(self, center: bool = True, **options: Any) -> str:
        options = {"replacements": {}} | options
        return str(SimpleTable.as_latex_tabular(self._escaped(_as_latex), center, **options))

    def as_csv(self, **options: Any) -> str:
        if options:  # they describe statsmodels' own layout
            return str(SimpleTable.as_csv(self._escaped(_as_csv_cell), **options))
        return _as_csv([[self.title]] * bool(self.title) + self.data)


class TextSummary(Summary):
    def _with_notes(self, escape: Callable[[str], str]) -> Summary:
        summary = copy.copy(self)
        if self.extra_txt:
            summary.extra_txt = "\n".join(map(escape, self.extra_txt.split("\n")))
        return summary

    def as_html(self) -> str:
        return str(Summary.as_html(self._with_notes(_as_html)))

    def as_latex(self) -> str:
        return str(Summary.as_latex(self._with_notes(_as_latex)))

    def as_csv(self) -> str:
        return str(Summary.as_csv(self._with_notes(lambda line: _as_csv([[line]]))))


class TextSummary2(summary2.Summary):
    def as_html(self) -> str:
        def escape(value: Any) -> Any:
            return _as_html(value) if isinstance(value, str) else value

        escaped = copy.copy(self)
        escaped.tables = [table.map(escape).rename(index=escape) for table in self.tables]
        escaped.extra_txt = [escape(note) for note in self.extra_txt]
        return str(summary2.Summary.as_html(escaped))
