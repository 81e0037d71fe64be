"""A progress bar that appears only once a fit has taken a while."""

import time
from typing import Any, Self

from tqdm.auto import tqdm

_DELAY = 2.0


class Progress:
    """tqdm's own delay would still cost a short fit the making of the bar."""

    def __init__(self, title: str, is_wanted: bool = True, unit: str = "steps") -> None:
        self.title, self.unit, self.steps = title, unit, 0
        self.due = time.monotonic() + (_DELAY if is_wanted else float("inf"))
        self.bar: Any = None

    def __call__(self, llf: float | None = None) -> None:
        self.steps += 1
        if self.bar is None and time.monotonic() >= self.due:
            self.bar = tqdm(
                desc=self.title, initial=self.steps - 1, unit=f" {self.unit}", leave=False
            )
        if self.bar is not None:
            if llf is not None:
                self.bar.set_postfix(llf=f"{llf:.3f}", refresh=False)
            self.bar.update()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self.bar is not None:
            self.bar.close()
