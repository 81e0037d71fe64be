"""A value depends on its own arguments alone, wherever and whenever it is computed."""

import os
import shutil
import signal
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from cmpmu import _core
from cmpmu._core import split, table
from tests.support import ROOT, domain_sample, near_the_split, run_python

MU, NU = domain_sample(0, 30_000)
Y = np.floor(MU * 1.1)


def test_batch_and_threads_change_no_bit():
    whole = np.array(_core.curvatures(Y, MU, NU, threads=1))
    assert_array_equal(_core.curvatures(Y, MU, NU, threads=3), whole)
    assert_array_equal(np.array(_core.curvatures(Y[::-1], MU[::-1], NU[::-1]))[:, ::-1], whole)
    for i in range(0, MU.size, 101):
        assert_array_equal(_core.curvatures(Y[i], MU[i], NU[i]), whole[:, i])


@pytest.mark.parametrize(
    "query",
    [
        lambda *pair: _core.scores(2, *pair, is_coarse=True)[2],
        lambda *pair: _core.tail(np.floor(pair[0]), *pair, upper=True),
        lambda *pair: _core.sample(5, *pair),
    ],
    ids=["coarse", "tail", "draw"],
)
def test_neighbouring_lanes_change_no_bit(query):
    mu, nu = np.hstack([(MU[:500], NU[:500]), near_the_split(np.random.default_rng(0), 500)])
    assert_array_equal(query(mu, nu), list(map(query, mu, nu)))


def test_bad_elements_give_nan_and_change_no_other():
    mu, nu = MU[:60].copy(), NU[:60].copy()
    mu[:8:2], nu[8:12:2] = [np.nan, -1, np.inf, 1.1e15], [np.nan, -1e-300]
    is_bad = (mu != MU[:60]) | (nu != NU[:60])
    expected = np.where(is_bad, np.nan, _core.log_pmf(Y[:60], MU[:60], NU[:60]))
    assert_array_equal(_core.log_pmf(Y[:60], mu, nu), expected)


def test_shared_parameters_equal_repeated_ones():
    y, mu, nu = np.arange(9000.0)[:, None, None], MU[:3, None], NU[:2]
    assert_array_equal(_core.log_pmf(y, mu, nu), _core.log_pmf(*np.broadcast_arrays(y, mu, nu)))


def test_callers_in_many_threads():
    with ThreadPoolExecutor(6) as pool:
        results = list(pool.map(lambda _: _core.log_pmf(Y, MU, NU), range(12)))
    assert_array_equal(results, [_core.log_pmf(Y, MU, NU, threads=1)] * 12)


COLD_START = """
import hashlib, multiprocessing, sys, threading
import numpy as np
from cmpmu import _core
rng = np.random.default_rng(0)
mu, nu = np.exp(rng.uniform(-2, 4, (2, 40_000)))
def digest(_=None):
    return hashlib.sha256(_core.log_pmf(3, mu, nu)).hexdigest()
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_history_and_fork_change_no_bit():
    """The table is built in another order, by racing threads, with a fork in their midst."""
    racing = """
parts = [(1, mu[i::4] * 3, nu[i::4]) for i in range(4)]
threads = [threading.Thread(target=_core.log_pmf, args=part) for part in parts]
for thread in threads: thread.start()
with multiprocessing.get_context("fork").Pool(2) as pool:
    print(*{*pool.map(digest, range(2)), digest()})
"""
    assert run_python("-c", COLD_START + racing) == run_python("-c", COLD_START + "print(digest())")


def test_an_interrupted_build_leaves_the_table_sound(monkeypatch):
    expected, fit_patches = _core.log_pmf(Y, MU, NU), table._fit_patches

    def interrupted(strip, *rest):
        if strip == 30:
            raise KeyboardInterrupt
        return fit_patches(strip, *rest)

    fine = table.FINE_TABLE
    monkeypatch.setattr(split, "FINE_TABLE", table.Table(fine.rank, fine.width, fine.seam))
    with mock.patch.object(table, "_fit_patches", interrupted), pytest.raises(KeyboardInterrupt):
        _core.log_pmf(Y, MU, NU)
    assert_array_equal(_core.log_pmf(Y, MU, NU), expected)


QUERY = "import cmpmu; print(cmpmu.__file__, cmpmu.cmp_mu.logpmf(0, 2.0, 1.0).round(9))"


@pytest.fixture
def install(tmp_path):
    shutil.copytree(
        ROOT / "cmpmu", tmp_path / "cmpmu", ignore=shutil.ignore_patterns("__pycache__")
    )
    return tmp_path


def test_works_with_no_writable_cache(install):
    # A file in the folder's place blocks even root.
    (blocker := install / "cmpmu/_core/__pycache__").touch()
    blocked = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(blocker))
    assert run_python("-c", QUERY, cwd=install, **blocked).split() == [
        str(install / "cmpmu/__init__.py"),
        "-2.0",
    ]
    assert not list(install.rglob("*.nbi"))


def test_cache_follows_a_change_in_a_callee(install):
    query = """
import numpy as np
from cmpmu._core.likelihood import _log_pmf
out = np.empty((1, 8))
_log_pmf(np.zeros((1, 8)), np.array([[0.5], [1], [0], [-2]]).repeat(8, axis=1), out)
print(out[0, 0])
"""
    assert run_python("-c", query, cwd=install) == "-2.0\n"
    callee = install / "cmpmu/_core/weights.py"
    callee.write_text(callee.read_text().replace("at_most(log_anchor", "at_most(2 * log_anchor"))
    assert run_python("-c", query, cwd=install) == "-4.0\n"


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a timer")
def test_interrupts_while_numba_starts_break_nothing():
    code = """
import signal, cmpmu
signal.signal(signal.SIGALRM, signal.default_int_handler)
for _ in range(20):
    try:
        signal.setitimer(signal.ITIMER_REAL, 0.01)
        cmpmu.cmp_mu.logpmf(0, 2.0, 1.0)
        signal.setitimer(signal.ITIMER_REAL, 0)
    except KeyboardInterrupt:
        pass
"""
    assert run_python("-c", code + QUERY).split()[1] == "-2.0"


def test_works_with_the_jit_disabled_for_other_code():
    code = QUERY + "; import numba; print(type(numba.njit(lambda: 0)).__name__)"
    assert run_python("-c", code, NUMBA_DISABLE_JIT="1").split()[1:] == ["-2.0", "function"]


def test_without_torch_the_error_says_what_to_install():
    code = """
import sys, cmpmu
sys.modules["torch"] = None
try:
    import cmpmu.torch
except ModuleNotFoundError as error:
    print(error)
"""
    assert "pip install torch" in run_python("-c", code)


def test_private_names_may_go():
    pytest.importorskip("torch")
    code = """
import scipy.stats._distn_infrastructure as infrastructure, torch
from numba.core import compiler_lock
lock = compiler_lock.__dict__.pop("global_compiler_lock")
del infrastructure._ShapeInfo
del torch._C._len_torch_dispatch_stack, torch._C._SetExcludeDispatchKeyGuard, torch._is_all_true
import cmpmu.torch
compiler_lock.global_compiler_lock = lock  # Numba itself needs it
mu = torch.tensor(2.0, requires_grad=True)
value = cmpmu.torch.CMPMu(mu, 1.0, validate_args=False).log_prob(0)
print(f"{value:.6f} {torch.autograd.grad(value, mu)[0]:.6f}")
"""
    assert run_python("-c", code) == "-2.000000 -1.000000\n"


def test_imports_stay_apart():
    code = """
import sys, cmpmu
assert not {"torch", "statsmodels", "sklearn", "pandas"} & set(sys.modules)
cmpmu.GLM([1, 2, 5, 3], [[1]] * 4).fit().summary()
print({"torch", "sklearn", "matplotlib"} & set(sys.modules))
"""
    assert run_python("-c", code) == "set()\n"
