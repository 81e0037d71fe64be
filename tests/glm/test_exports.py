"""Names from the data stay text in every form of the summary."""

import csv
import io
import pickle

import pytest

from cmpmu import GLM
from tests.glm.data import simulated

ODD = 'z<img src=x>&,"^~{}\\%'


@pytest.fixture(scope="module")
def summary():
    data = simulated().rename(columns={"y": "<b>,", "x": "=A1"})
    data.loc[data.g == "c", ["g", "<b>,"]] = ODD, 0
    with pytest.warns(UserWarning, match="only zeros"):
        return pickle.loads(
            pickle.dumps(GLM.from_formula("`<b>,` ~ g + `=A1`", data).fit().summary())
        )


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
    escaped = r'z$<$img src=x$>$\&,"\textasciicircum{}\textasciitilde{}\{\}\textbackslash{}\%'
    for text in (summary.as_latex(), summary.tables[1].as_latex_tabular()):
        assert escaped in text
        assert "^" not in text
        assert "<img" not in text
