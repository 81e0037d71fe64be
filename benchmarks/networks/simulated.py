"""Simulated tasks on which the features explain most of the counts' spread."""

import math

import torch
from torch import Tensor

from cmpmu.torch import CMPMu

TRAINING_ROWS = 1000
ROWS = 3000
TASKS = ["narrow", "wide", "varying", "large", "sine"]


def truth(name: str) -> tuple[Tensor, CMPMu]:
    """Draw a task's features, and return them with the distribution of its counts."""
    if name == "sine":
        x = torch.rand(ROWS, 1)
        return 8 * x - 4, CMPMu(100 + 40 * torch.sin(8 * math.pi * x[:, 0]), 100.0)
    x = torch.randn(ROWS, 4)
    level = 6 if name == "large" else 3
    nu = {"narrow": 3.0, "wide": 0.1, "varying": torch.exp(1.5 * x[:, 1]), "large": 1.0}[name]
    return x, CMPMu(torch.exp(level + x[:, 0]), nu)
