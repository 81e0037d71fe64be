"""The ranked probability score of 10,000 rows, against the same score from the cdf alone."""

from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor
from torch.distributions import Distribution

from cmpmu.torch import CMPMu, CMPMuHead, ranked_probability_score
from cmpmu.torch._forecasts import read_forecast
from cmpmu.torch._scores import _from_tails

from .common import duration, judged, print_table, race

ROWS = 10_000
TARGET = 0.1


def by_cdf(predicted: Distribution, y: Tensor) -> Tensor:
    """The route of any other distribution, and of ours on an accelerator."""
    forecast = read_forecast(predicted, y)
    return _from_tails(forecast.cdf, forecast.sf, forecast.counts)


@torch.no_grad()
def rows() -> Iterator[list[str]]:
    heads = {
        "plain": {},
        "hurdle": {"zeros": "hurdle"},
        "robust, 3": {"robust": True, "components": 3},
    }
    for mean in 3, 20, 400:
        offset = 0.5 * torch.randn(ROWS)
        y = CMPMu(mean * offset.exp(), 1.0).sample()
        for name, options in heads.items():
            predicted = CMPMuHead(1, **options).initialize(y, offset)(torch.zeros(ROWS, 1), offset)
            calls = (partial(score, predicted, y) for score in (ranked_probability_score, by_cdf))
            ours, peer = race(*calls, rounds=3)
            yield [name, str(mean), duration(ours), duration(peer), judged(ours / peer, TARGET, 3)]


if __name__ == "__main__":
    torch.set_num_threads(1)
    torch.manual_seed(0)
    print_table(["head", "typical mean", "time", "from the cdf", "ratio"], rows())
