import pytest


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    """Lightning writes checkpoints where it runs."""
    monkeypatch.chdir(tmp_path)
