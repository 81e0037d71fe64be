"""A user's script for `cmpmu.torch`."""

from typing import assert_type

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

import cmpmu
from cmpmu.torch import (
    CMPMu,
    CMPMuHead,
    CMPMuNLLLoss,
    History,
    HurdleCMPMu,
    MixtureCMPMu,
    TruncatedCMPMu,
    ZeroInflatedCMPMu,
    cmp_mu_nll_loss,
    fit,
    log_rate,
    nll_loss,
    randomized_pit,
    ranked_probability_score,
    rate,
)


def tensors(*values: Tensor) -> None:
    assert all(isinstance(value, Tensor) for value in values)


x, y = torch.linspace(-1, 1, 8).reshape(4, 2), torch.tensor([1, 2, 4, 7])
plain = CMPMu(torch.ones(4), 2.0)
truncated = TruncatedCMPMu(log_mu=x[:, 0], log_nu=0.0, validate_args=False)
inflated, hurdle = ZeroInflatedCMPMu(3.0, 2.0, probs=0.2), HurdleCMPMu(3.0, 2.0, logits=x[:, 0])
mixture = MixtureCMPMu([plain, CMPMu(plain.mean, 0.5)], weights=[0.75, 0.25])

for counts in (plain, truncated, inflated, hurdle, mixture):
    tensors(counts.mean, counts.variance, counts.sample(), counts.sample((2,)))
    tensors(counts.log_prob(y), counts.log_prob([1, 2, 3, 4]), counts.cdf(np.arange(4)))
    tensors(counts.icdf(0.95), ranked_probability_score(counts, y), randomized_pit(counts, 2))
tensors(plain.entropy(), plain.mode, torch.distributions.kl_divergence(plain, plain))
tensors(plain.nu, truncated.mu, hurdle.probs, mixture.mu, mixture.weights, mixture.components.nu)
tensors(log_rate(x.exp(), 2.0), rate(3.0, 2.0))
tensors(ranked_probability_score(cmpmu.cmp_mu([2.0, 5.0], 1.5), [1, 6]))
tensors(randomized_pit(cmpmu.zi_cmp_mu(2, 1.5, 0.1), y))
assert_type(plain.log_mu, Tensor)
assert_type(inflated.logits, Tensor)
assert_type(truncated.expand((2, 4)), TruncatedCMPMu)
assert cmpmu.torch.CMPMu is CMPMu

head = assert_type(CMPMuHead(2, dispersion="shared", device="cpu").initialize(y), CMPMuHead)
CMPMuHead(2, 1, 1.5, zeros="hurdle", components=2).initialize([[1], [0], [3]], offset=np.zeros(3))
tensors(head(x).nu, head(x, offset=torch.zeros(4)).icdf(0.95))
log_mu, log_nu = head.log_parameters(x)
tensors(cmp_mu_nll_loss(log_mu, log_nu, y, weight=y < 5, beta=0.5, reduction="none"))
tensors(assert_type(CMPMuNLLLoss(reduction="sum")(log_mu, 0.0, y), Tensor))

net, loader = nn.Sequential(nn.Linear(2, 2), head), DataLoader(TensorDataset(x, y))
history = assert_type(fit(net, x, y, validation=(x, y), epochs=1, progress=False), History)
fit(net, loader, validation=loader, epochs=1, progress=False)
fit(net, pd.DataFrame(x.numpy()), pd.Series(y.numpy()), epochs=1, progress=False)
fit(head, (x, np.zeros(4)), [1, 2, 4, 7], optimizer="adam", epochs=1, progress=False)
assert isinstance(history.train_loss[history.best_epoch], float)

robust = CMPMuHead(2, robust=True, components=3).initialize(y)
tensors(nll_loss(robust(x), y, weight=y < 5, ignore_index=-1), *mixture.interval(0.9))
tensors(robust.distribution(*robust.log_parameters(x)).quantiles([0.05, 0.95]))
assert_type(hurdle[:2].to("cpu").detach(), HurdleCMPMu)
sgd = torch.optim.SGD(robust.parameters())
slower = torch.optim.lr_scheduler.StepLR(sgd, 1)
fit(robust, {"features": x}, y, weight=y, optimizer=sgd, scheduler=slower, epochs=1, callback=print)


def rejected() -> None:
    from cmpmu.torch import NoSuchName  # type: ignore[attr-defined]

    print(NoSuchName, cmpmu.torch.no_such)  # type: ignore[attr-defined]
    CMPMu(mu=3.0, mu_=2.0)  # type: ignore[call-arg]
    TruncatedCMPMu(3.0, 2.0, probs=0.5)  # type: ignore[call-arg]
    plain.no_such()  # type: ignore[attr-defined]
    plain.nu.no_such()  # type: ignore[attr-defined]
    CMPMuHead(2, dispersion="share")  # type: ignore[arg-type]
    CMPMuHead(2, zeros="inflate")  # type: ignore[arg-type]
    head(x, exposure=y)  # type: ignore[call-arg]
    CMPMuNLLLoss()(log_mu, y)  # type: ignore[call-arg]
    cmp_mu_nll_loss(log_mu, log_nu, y, reduction="average")  # type: ignore[arg-type]
    nll_loss(plain, y, y)  # type: ignore[call-arg]
    nll_loss(log_mu, y)  # type: ignore[arg-type]
    fit(net, x, y, optimizer="sgd")  # type: ignore[arg-type]
    fit(net, x, y, validation=0.2)  # type: ignore[arg-type]
    ranked_probability_score(cmpmu.cmp_mu, y)  # type: ignore[arg-type]
