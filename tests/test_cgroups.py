"""A container's memory limit is read from trees laid out as Docker, Kubernetes and Slurm do."""

import math

import pytest

from cmpmu._cgroups import memory_limit
from cmpmu.glm._linalg import matrices

GIB = 2**30
UNLIMITED = 2**63 - 4096  # as version 1 writes it


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("0::/", {"memory.max": GIB}, GIB),
        ("0::/", {"memory.max": "max"}, math.inf),
        ("0::/job/step", {"job/memory.max": GIB, "job/step/memory.max": "max"}, GIB),
        ("0::/job/step", {"job/memory.max": 2 * GIB, "job/step/memory.max": GIB}, GIB),
        ("5:cpu:/\n4:memory:/docker/a1\n0::/", {"memory/memory.limit_in_bytes": GIB}, GIB),
        (
            "4:memory:/pod:a",
            {"memory/memory.limit_in_bytes": UNLIMITED, "memory/pod:a/memory.limit_in_bytes": GIB},
            GIB,
        ),
        ("0::/mine", {"other/memory.max": GIB}, math.inf),
    ],
)
def test_the_least_limit_above_the_process_holds(tmp_path, groups, files, expected):
    contents = {f"sys/fs/cgroup/{name}": value for name, value in files.items()}
    for name, value in (contents | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{value}\n")
    assert memory_limit(tmp_path) == expected


def test_the_budget_is_the_containers(monkeypatch):
    monkeypatch.setattr(matrices, "memory_limit", lambda: 2**20)
    assert matrices.memory() == 2**20


def test_other_systems_have_no_limit(tmp_path):
    assert memory_limit(tmp_path) == math.inf
