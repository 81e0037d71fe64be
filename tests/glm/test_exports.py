"""Names from the data stay text in every form of the summary."""

import csv
import io
import math
import pickle

import pytest

from cmpmu import GLM
from tests.glm.data import simulated

ODD = 'z<img src=x>&,"^~{}\\%'
ODD_IN_LATEX = r'z$<$img src=x$>$\&,"\textasciicircum{}\textasciitilde{}\{\}\textbackslash{}\%'


@pytest.fixture(scope="module")
def fit():
    data = simulated().rename(columns={"y": "<b>,", "x": "=A1"})
    data.loc[data.g == "c", ["g", "<b>,"]] = ODD, 0
    with pytest.warns(UserWarning, match="only zeros"):
        return GLM.from_formula("`<b>,` ~ g + `=A1`", data).fit()


@pytest.fixture(scope="module")
def summary(fit):
    return pickle.loads(pickle.dumps(fit.summary()))


def test_html(summary):
    for page in (summary._repr_html_(), "".join(t._repr_html_() for t in summary.tables)):
        assert "<img" not in page
        assert "<b>" not in page
        assert "z&lt;img src=x&gt;&amp;," in page
    assert f"g[T.{ODD}]" in str(summary)


def test_csv(summary):
    names = [row[0] for row in csv.reader(io.StringIO(summary.tables[1].as_csv()))]
    assert names == ["", "Intercept", "g[T.b]", f"g[T.{ODD}]", "'=A1", "nu"]
    rows = list(csv.reader(io.StringIO(summary.as_csv())))
    assert rows[1][:2] == ["Dep. Variable:", "<b>,"]
    assert {len(row) for row in rows} == {0, 1, 4, 7}
    assert float(next(row for row in rows if ODD in "".join(row))[1]) < 0


def test_latex(summary):
    for text in (summary.as_latex(), summary.tables[1].as_latex_tabular()):
        assert ODD_IN_LATEX in text
        assert "^" not in text
        assert "<img" not in text


def test_latex_of_summary2(fit):
    summary = fit.summary2(title="50% of a_b")
    text = summary.as_latex(label="tab:a_b")
    for part in (f"g[T.{ODD_IN_LATEX}]", "$<$b$>$,", r"\caption{50\% of a\_b}", r"\label{tab:a_b}"):
        assert part in text
    assert "^" not in text
    assert r"test\_poisson()" in text
    assert f"g[T.{ODD}]" in summary.tables[1].index


def test_names_that_latex_or_statsmodels_would_misread(fit):
    names = ["[0, 5)", "*new", "$<5", "a_b"]
    assert r"\${}$<$5" in fit.summary(xname=names).as_latex()
    starts = [
        line.split(" &")[0].strip() for line in fit.summary2(xname=names).as_latex().split("\n")
    ]
    assert {"{}[0, 5)", "{}*new", r"\$$<$5", r"a\_b"} <= set(starts)


def test_titles_and_the_table_of_margins(fit):
    margins = fit.get_margeff().summary()
    assert ODD_IN_LATEX in margins.as_latex()
    assert "'=A1" in margins.as_csv()
    for summary in (margins, fit.summary(title="<b>"), fit.summary2(title="<b>")):
        assert "<img" not in summary._repr_html_()
        assert "<b>" not in summary._repr_html_()


def test_summary2_takes_a_format_for_its_numbers():
    fit = GLM.from_formula("y ~ 1", {"y": [2, 3, 3, 4, 5, 7]}, nu=1).fit()
    assert f"{math.log(4):.6f}" in str(fit.summary2(float_format="%.6f"))
