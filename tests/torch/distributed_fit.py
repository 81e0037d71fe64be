"""Trains in four ways and prints the weights. Run alone, or under torchrun."""

import json
import os

import torch
from torch import distributed
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

from cmpmu.torch import CMPMu, CMPMuHead, fit

WRAPPERS = {
    "early stop": lambda model: torch.compile(model, backend="eager"),
    "loader": torch.nn.Sequential,
}


def main():
    is_team = "RANK" in os.environ
    if is_team:
        distributed.init_process_group("gloo")
    torch.set_num_threads(1)
    torch.manual_seed(0)
    x = torch.randn(130, 2, dtype=torch.float64)
    y = CMPMu((1 + 0.3 * x[:, 0]).exp(), 2.0).sample()
    rows = TensorDataset(x, y)
    sampler = DistributedSampler(rows, shuffle=False) if is_team else None
    ways = {
        # The last batch has one row, so the second process gets none of it.
        "adam": {"X": x[:129], "y": y[:129], "batch_size": 32},
        "early stop": {
            "X": x[:20],
            "y": y[:20],
            "validation": (x[21:], y[21:]),
            "lr": 0.5,
            "patience": 2,
        },
        "lbfgs": {"X": x, "y": y, "optimizer": "lbfgs"},
        "loader": {"X": DataLoader(rows, 16 if is_team else 32, sampler=sampler)},
    }
    results = {}
    for name, options in ways.items():
        torch.manual_seed(1)
        head = CMPMuHead(2, dtype=torch.float64)
        model = DistributedDataParallel(head) if is_team else head
        if name in WRAPPERS:
            model = WRAPPERS[name](model)
        history = fit(model, epochs=12, progress=False, **options)
        results[name] = [
            history.train_loss[-1],
            *torch.nn.utils.parameters_to_vector(head.parameters()).tolist(),
        ]
    if not is_team or distributed.get_rank() == 0:
        print(json.dumps(results))
    if is_team:
        distributed.destroy_process_group()


if __name__ == "__main__":
    main()
