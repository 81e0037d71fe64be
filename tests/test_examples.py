"""Every example runs, in its quick mode, and prints what it claims."""

import re

import pytest

from tests.support import DATA_DIR, dataset, run_python


def numbers(pattern, text):
    return [float(found) for found in re.findall(pattern, text)]


def test_quickstart_reproduces_table_3():
    printed = run_python("examples/quickstart.py")
    assert "log-likelihood -180.0876, nu 1.754, intercept 0.990 with |t| 2.27" in printed
    assert numbers(r"CMPMuHead: log-likelihood (\S+),", printed) == pytest.approx(
        [-180.0876], abs=1e-3
    )


def test_network_bands(tmp_path):
    printed = run_python("examples/network_bands.py", "--quick", "--output", tmp_path)
    poisson, ours = numbers(r"NLL (\S+)", printed)
    assert ours < poisson
    assert (tmp_path / "bands.png").exists()


def test_bayesian_fit_agrees_with_the_glm():
    printed = run_python("examples/bayesian_bids.py", "--quick")
    assert numbers(r"Largest gap: (\S+)", printed)[0] < 1.5
    assert "posterior predictive" in printed


def test_paper(tmp_path):
    dataset("attendance.csv"), dataset("cotton_bolls.csv")
    printed = run_python(
        "-m", "examples.paper", "--quick", "--data", DATA_DIR, "--output", tmp_path
    )
    assert sorted(re.findall(r"Table (\d)\.", printed)) == list("12345")
    assert len(list(tmp_path.glob("figure_*.png"))) == 3
    # Table 4's rows for the predictors II to IV: each of our five AICs, then the paper's.
    for row in re.findall(r"^(?:II|III|IV) +(.*)", printed, re.MULTILINE):
        values = numbers(r"\S+", row)
        assert values[::2] == pytest.approx(values[1::2], abs=0.021)


def test_paper_without_the_r_data(tmp_path):
    printed = run_python("-m", "examples.paper", "--quick", "--output", tmp_path)
    assert 'write.csv(mpcmp::cottonbolls, "cotton_bolls.csv"' in printed
    assert re.findall(r"Table (\d)\.", printed) == ["3"]


def test_network_comparison():
    printed = run_python("-m", "benchmarks.networks", "--quick")
    assert printed.count("**best**") == 5
    assert "nan" not in printed
