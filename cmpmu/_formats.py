"""The version of what pickles hold. CONTRIBUTING.md lists the formats."""

from typing import Any

FORMAT = 8


def require_format(state: dict[str, Any]) -> None:
    """Each format adds fields to the one before, and their defaults are what that one meant."""
    if state["format"] > FORMAT:
        raise ValueError(f"this pickle has format {state['format']}: open it with a newer cmpmu")
