"""Every example runs, in its quick mode, and prints what it claims."""

import math
import re

import numpy as np
import pandas as pd
import pytest
import torch

from benchmarks.networks.data import DATA_SETS, split
from benchmarks.networks.heads import DiscreteLaplace, grid_size, make_head
from tests.support import DATA_DIR, dataset, run_python


def numbers(pattern, text):
    return [float(found) for found in re.findall(pattern, text)]


def test_quickstart_reproduces_table_3():
    printed = run_python("examples/quickstart.py")
    assert "log-likelihood -180.0876, nu 1.754, intercept 0.990 with |t| 2.27" in printed
    assert numbers(r"CMPMuHead: log-likelihood (\S+),", printed) == pytest.approx(
        [-180.0876], abs=1e-3
    )


@pytest.mark.slow
def test_network_bands(tmp_path):
    printed = run_python("examples/network_bands.py", "--quick", "--output", tmp_path)
    poisson, ours = numbers(r"NLL (\S+)", printed)
    assert ours < poisson
    assert (tmp_path / "bands.png").exists()


@pytest.mark.slow
def test_bayesian_fit_agrees_with_the_glm():
    printed = run_python("examples/bayesian_bids.py", "--quick")
    assert numbers(r"Largest gap: (\S+)", printed)[0] < 1.5
    assert "posterior predictive" in printed


@pytest.mark.slow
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


@pytest.mark.slow
def test_paper_without_the_r_data(tmp_path):
    printed = run_python("-m", "examples.paper", "--quick", "--output", tmp_path)
    assert 'write.csv(mpcmp::cottonbolls, "cotton_bolls.csv"' in printed
    assert re.findall(r"Table (\d)\.", printed) == ["3"]


@pytest.mark.slow
def test_network_comparison():
    printed = run_python("-m", "benchmarks.networks", "--quick")
    assert printed.count("**best**") == 2
    assert "mean rank" in printed
    assert "nan" not in printed


@pytest.mark.slow
def test_the_other_network_benchmarks(tmp_path):
    printed = run_python("-m", "benchmarks.networks.plain_loops", "--quick")
    assert numbers(r"0.03 \| (\S+)", printed)[0] < 0.03
    printed = run_python("-m", "benchmarks.networks.low_noise", "--steps", 2, "--seeds", 1)
    assert len(numbers(r"(\S+), \d\.\d\d", printed)) >= 18
    cells = np.random.default_rng(0).poisson(2, (30, 4))
    pd.DataFrame(cells).to_csv(tmp_path / "cells.csv")
    printed = run_python("-m", "benchmarks.networks.cells", tmp_path / "cells.csv", "--epochs", 2)
    assert len(numbers(r"\| (\S+) \| \S+ ±", printed)) == 5


@pytest.mark.slow
def test_counting_objects():
    printed = run_python("examples/counting_objects.py", "--quick")
    poisson, negative_binomial, ours = numbers(r"loss (\S+),", printed)
    assert ours < min(poisson, negative_binomial)


@pytest.mark.parametrize("centre", [-2.0, 0.0, 0.4, 3.0, 7.8])
def test_dalap_is_a_normalised_laplace(centre):
    counts = torch.arange(300, dtype=torch.float64)
    masses = (-(counts - centre).abs() / math.e).exp()
    dalap = DiscreteLaplace(torch.tensor([centre]).double(), torch.ones(1), torch.zeros(1))
    torch.testing.assert_close(dalap.log_prob(counts).exp(), masses / masses.sum())


@pytest.mark.parametrize("name", DATA_SETS)
def test_network_data_and_the_peers_are_distributions(name):
    (x, y), *_ = (map(torch.tensor, part) for part in split(name, 0))
    assert x.isfinite().all()
    counts = torch.arange(grid_size(y), dtype=torch.float64)[:, None]
    for head, components in (("NB", 3), ("softmax", 1)):
        predicted = make_head(head, components, 1, y).double()(torch.zeros(1, 1).double())
        pmf = predicted.log_prob(counts).exp().detach()
        assert pmf.sum() == pytest.approx(1, abs=2e-3)
        assert (pmf * counts).sum() == pytest.approx(y.mean().item(), rel=0.1)


@pytest.mark.slow
def test_insect_sprays(tmp_path):
    printed = run_python("examples/insect_sprays.py", tmp_path)
    # In a balanced design, two sprays' ratio is near that of their totals: 174 and 25.
    assert numbers(r"A / C +(\S+)", printed) == pytest.approx([174 / 25], rel=0.01)
    assert (tmp_path / "sprays.png").exists()


@pytest.mark.slow
def test_grouse_ticks(tmp_path):
    printed = run_python("examples/grouse_ticks.py", tmp_path)
    assert "-885.3641" in printed  # glmmTMB's log-likelihood
    assert (tmp_path / "ticks.png").exists()


@pytest.mark.slow
def test_capped_sales(tmp_path):
    printed = run_python("examples/capped_sales.py", "--output", tmp_path)
    true, ignoring, censored = numbers(r"slope (\S+),", printed)
    assert abs(censored - true) < 0.3 < true - ignoring
    assert (tmp_path / "demand.png").exists()
