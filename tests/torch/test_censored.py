import math

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from torch import func
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

from cmpmu import GLM, BoundaryWarning, _core, cmp_mu
from cmpmu.torch import (
    CMPMu,
    CMPMuHead,
    CMPMuNLLLoss,
    HurdleCMPMu,
    MixtureCMPMu,
    TruncatedCMPMu,
    ZeroInflatedCMPMu,
    cmp_mu_nll_loss,
    fit,
    ranked_probability_score,
)
from tests.core.test_intervals import FORMS, random_intervals
from tests.support import assert_close as assert_near
from tests.support import domain_sample

INF = math.inf
KINDS = {
    "plain": lambda a, b, c: CMPMu(a, b),
    "truncated": lambda a, b, c: TruncatedCMPMu(log_mu=a.log(), log_nu=b.log()),
    "inflated": lambda a, b, c: ZeroInflatedCMPMu(a, b, c),
    "inflated by logits": lambda a, b, c: ZeroInflatedCMPMu(a, b, logits=c),
    "hurdle": lambda a, b, c: HurdleCMPMu(a, b, c),
    "hurdle by logits": lambda a, b, c: HurdleCMPMu(a, b, logits=c),
    "mixture": lambda a, b, c: MixtureCMPMu(
        [CMPMu(a, b), CMPMu(2 * a, b)], torch.stack([c, 1 - c])
    ),
    "mixture of hurdles": lambda a, b, c: MixtureCMPMu(
        [HurdleCMPMu(a, b, c), HurdleCMPMu(b, a, c)]
    ),
}
each_kind = pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
COUNTS = torch.arange(300.0, dtype=torch.float64)


def leaves():
    return [torch.tensor(v, dtype=torch.float64, requires_grad=True) for v in (3.3, 0.8, 0.3)]


def with_slopes(values, parameters):
    """Return values above their derivatives."""
    rows = torch.eye(len(values), dtype=values.dtype)
    slopes = [
        torch.stack(torch.autograd.grad(values, parameters, row, True, materialize_grads=True))
        for row in rows
    ]
    return torch.column_stack([values, torch.stack(slopes)])


def pmf_of(counts):
    least = counts.support.lower_bound
    return torch.cat([COUNTS[:least], counts.log_prob(COUNTS[least:]).exp()])


@each_kind
def test_intervals_and_tails_are_sums_of_the_pmf(kind, path):
    counts = kind(*(parameters := leaves()))
    first = torch.tensor([0, 0, 0, 1, 2, 2, 9, 40, 4])
    last = torch.tensor([1, 5, INF, INF, 4, 30, INF, 45, 4])
    k = torch.tensor([1, 2.5, 30])
    ends = torch.cat([first, 0 * k, k.floor() + 1]), torch.cat([last, k, k + INF])
    is_inside = (ends[0][:, None] <= COUNTS) & (ends[1][:, None] >= COUNTS)
    right = (is_inside * pmf_of(counts)).sum(-1).log()
    found = torch.cat([counts.log_prob(first, last), counts.log_cdf(k), counts.log_sf(k)])
    assert_close(
        with_slopes(found, parameters), with_slopes(right, parameters), rtol=1e-9, atol=1e-11
    )
    assert (found <= 0).all()
    cdf = pmf_of(counts).cumsum(0)[k.long()]
    assert_close(with_slopes(counts.cdf(k), parameters), with_slopes(cdf, parameters))


@each_kind
def test_tails_beyond_the_support_are_flat(kind, path):
    counts, k = kind(*(parameters := leaves())), torch.tensor([-INF, -2.5, -1, INF])
    assert_close(counts.log_cdf(k).exp().tolist(), [0.0, 0.0, 0.0, 1.0])
    assert_close(counts.log_sf(k).exp().tolist(), [1.0, 1.0, 1.0, 0.0])
    for values in counts.cdf(k), counts.log_cdf(k), counts.log_sf(k):
        assert with_slopes(values, parameters)[:, 1:].abs().max() < 1e-15
    assert counts.log_cdf(math.nan).isnan()
    assert counts.log_sf(math.nan).isnan()


@each_kind
def test_the_cdf_is_the_same_with_and_without_a_gradient(kind):
    counts = kind(*leaves())
    with torch.no_grad():
        plain = counts.cdf(COUNTS[:20])
    assert torch.equal(counts.cdf(COUNTS[:20]), plain)


def test_float32_keeps_a_far_tail(path):
    counts = CMPMu(3.0, 1.0)
    assert 1 - counts.cdf(20) == 0
    assert counts.log_sf(20).dtype == counts.log_prob(21, INF).dtype == torch.float32
    assert_allclose(counts.log_sf([20, 200]), cmp_mu.logsf([20, 200], 3, 1), rtol=1e-6)
    assert_allclose(counts.log_cdf(20), cmp_mu.logcdf(20, 3, 1), rtol=2e-5)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("logs", [False, True])
def test_the_tensor_path_agrees_with_the_core(form, logs, tensor_path):
    first, last, *pair = random_intervals(5, 600)
    pair[0][:200], pair[1][:200] = domain_sample(5, 200)
    first[:200] = np.floor(first[:200] / 2000 * pair[0][:200])
    last[:200] += first[:200]
    with np.errstate(divide="ignore"):
        at = np.log(pair) if logs else np.array(pair)
    right = np.array(_core.curvatures(first, *at, upper=last, form=form, logs=logs))[:6]
    arguments = form, logs, *map(torch.tensor, (first, *at, last))
    operators = torch.ops.cmpmu.first_order, torch.ops.cmpmu.second_order
    found = np.array([term for operator in operators for term in operator(*arguments)])
    mu, nu = np.ones_like(at) if logs else pair
    units, is_seen = np.array([mu**0, mu, nu, mu * mu, mu * nu, nu * nu]), right[0] > -700
    assert_near((found * units)[:, is_seen], (right * units)[:, is_seen], 1e-6)
    assert_near(found[0], right[0], 1e-10)


@pytest.mark.parametrize("zeros", [None, "truncated", "inflated", "hurdle"])
@pytest.mark.parametrize("components", [1, 2])
def test_gradients_are_finite_for_any_finite_features(zeros, components, path):
    head = CMPMuHead(2, zeros=zeros, components=components)
    for parameter in head.parameters():
        torch.nn.init.normal_(parameter)
    x = torch.randn(400, 2) * 10 ** torch.empty(400, 1).uniform_(-2, 30).square().div(30)
    y = torch.tensor([0, 1, 2, 7, 10**6]).repeat(80)
    upper = y + torch.tensor([1, 5, INF, 1e9]).repeat(100)
    counts = head(x.requires_grad_())
    for terms in counts.log_prob(y, upper), counts.log_cdf(y + 1), counts.log_sf(y), counts.cdf(y):
        assert terms.isfinite().all()
        slopes = torch.autograd.grad(terms.sum(), [x, *head.parameters()], retain_graph=True)
        assert all(slope.isfinite().all() for slope in slopes)


@each_kind
def test_the_ranked_probability_score_is_a_loss(kind):
    counts, y = kind(*(parameters := leaves())), torch.tensor([1, 4, 60])
    right = (pmf_of(counts).cumsum(0) - (y[:, None] <= COUNTS).double()).square().sum(-1)
    found = ranked_probability_score(counts, y)
    assert_close(with_slopes(found, parameters), with_slopes(right, parameters))


def test_the_score_of_large_counts_has_both_orders_of_derivatives():
    def score(log_mu, log_nu):
        return ranked_probability_score(CMPMu(log_mu=log_mu, log_nu=log_nu), [3, 25_000])

    at = [torch.tensor(v, dtype=torch.float64, requires_grad=True) for v in ([1, 10], [0, -5])]
    assert torch.autograd.gradcheck(score, at, eps=1e-5, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(score, at, eps=1e-5, fast_mode=True)
    by_row = func.vmap(func.grad(lambda *pair: score(*pair).sum()))(
        *(torch.stack([t, t]) for t in at)
    )
    assert_close(by_row[1], torch.autograd.grad(score(*at).sum(), at[0])[0])


@pytest.mark.parametrize("bad", [1, 2.5, math.nan, -INF])
def test_a_bad_upper_names_its_row(bad):
    y, upper, zeros = torch.tensor([1, 2, 3]), torch.tensor([1, bad, INF]), torch.zeros(3)
    calls = [
        lambda: CMPMu(zeros + 1, 1.0).log_prob(y, upper),
        lambda: HurdleCMPMu(1.0, 1.0, 0.2).log_prob([1, 2, 3], upper.numpy()),
        lambda: cmp_mu_nll_loss(zeros, zeros, y, upper=upper),
        lambda: CMPMuHead(1).initialize(y, upper=upper),
        lambda: fit(CMPMuHead(1), zeros[:, None], y, upper=upper),
    ]
    for call in calls:
        with pytest.raises(ValueError, match=r"upper must be a whole number .* row 1 has"):
            call()
    for kind in CMPMu, TruncatedCMPMu:
        unchecked = kind(1.0, 1.0, validate_args=False).log_prob(y, upper)
        assert unchecked.isnan().tolist() == [False, True, False]


def test_the_loss_masks_and_never_broadcasts_its_target():
    zeros, y = torch.zeros(3), torch.tensor([1, 2, 3])
    upper, weight = torch.tensor([4, math.nan, INF]), torch.tensor([1.0, 0, 3])
    right = -(CMPMu(1.0, 1.0).log_prob(y[::2], upper[::2]) @ weight[::2]) / 4
    assert_close(CMPMuNLLLoss()(zeros, zeros, y, weight, upper=upper), right)
    with pytest.raises(ValueError, match="upper has shape"):
        cmp_mu_nll_loss(zeros, zeros, y, upper=upper[:, None])
    with pytest.raises(NotImplementedError, match="not differentiable in the count"):
        cmp_mu_nll_loss(zeros, zeros, y, upper=(y + 1.0).requires_grad_()).backward()


def capped(rows=400):
    rng = np.random.default_rng(0)
    x, offset, stock = (
        rng.normal(size=(rows, 1)),
        rng.normal(0, 0.3, rows),
        rng.integers(2, 9, rows),
    )
    demand = cmp_mu.rvs(np.exp(1.5 + 0.3 * x[:, 0] + offset), 2, random_state=rng)
    return x, offset, np.minimum(demand, stock), np.where(demand >= stock, INF, demand)


def test_a_head_starts_and_ends_at_the_regressions_fits():
    x, offset, y, upper = capped()
    head = CMPMuHead(1, dispersion="shared", dtype=torch.float64).initialize(y, offset, upper=upper)
    null = GLM(y, np.ones_like(x), offset=offset, upper=upper).fit()
    assert_allclose([head.mu_layer.bias.item(), head.log_nu.exp().item()], null.params, rtol=1e-5)
    right = GLM(y, np.c_[np.ones_like(x), x], offset=offset, upper=upper).fit()
    history = fit(head, (x, offset), y, upper=upper, optimizer="lbfgs", progress=False)
    assert_allclose(history.train_loss[-1], -right.llf / len(y), rtol=1e-9)


def test_loaders_and_validation_carry_their_upper():
    x, _, y, upper = (torch.tensor(column).float() for column in capped())
    loader, options = DataLoader(TensorDataset(x, y, upper), 400), {"epochs": 2, "progress": False}

    def history(*data, **more):
        return fit(CMPMuHead(1).initialize(y, upper=upper), *data, **more, **options)

    by_tensors = history(x, y, upper=upper, validation=(x, y, upper), batch_size=None)
    by_loader = history(loader, upper=True, validation=loader)
    assert_allclose(by_loader.validation_loss, by_tensors.validation_loss, rtol=1e-5)
    assert_allclose(by_tensors.validation_loss[0], by_tensors.train_loss[1], rtol=1e-5)
    with pytest.warns(UserWarning, match="validation are taken as exact"):
        history(x, y, upper=upper, validation=(x, y))
    with pytest.raises(ValueError, match="True beside a DataLoader"):
        history(loader, upper=upper)


def test_targets_that_are_all_open_ended_have_no_best_fit():
    x, _, y, _ = capped(20)
    with pytest.warns(BoundaryWarning, match="open-ended"):
        head = CMPMuHead(1).initialize(y, upper=INF)
    with pytest.warns(BoundaryWarning, match="open-ended"):
        fit(head, x, y, upper=INF, epochs=1, progress=False)


@pytest.mark.parametrize("zeros", [None, "inflated", "hurdle"])
def test_a_row_without_exposure_gives_the_score_no_gradient(zeros):
    head = CMPMuHead(2, components=2, zeros=zeros)
    score = ranked_probability_score(head(torch.ones(1, 2), torch.tensor([-INF])), [0])
    assert all(
        slope.abs().max() < 1e-7 for slope in torch.autograd.grad(score, [*head.parameters()])
    )


@pytest.mark.parametrize("kind", [ZeroInflatedCMPMu, HurdleCMPMu])
def test_the_gradient_in_probs_holds_at_its_edge_and_in_a_far_tail(kind, path):
    probs = torch.tensor([0.3, 0.0], requires_grad=True)
    counts, counted = kind(2.5, 1.3, probs), kind(2.5, 1.3, 0.0).cdf(0)
    assert_close(torch.autograd.grad(counts.log_sf(45).sum(), probs)[0], 1 / (probs - 1))
    assert_close(torch.autograd.grad(counts.cdf(0).sum(), probs)[0], 1 - counted.expand(2))


def test_a_head_with_a_fixed_nu_starts_at_that_fit():
    x, _, y, upper = capped()
    head = CMPMuHead(1, dispersion=0.5).initialize(y, upper=upper)
    right = GLM(y, np.ones_like(x), nu=0.5, upper=upper).fit()
    assert_allclose(head.mu_layer.bias.item(), right.params, rtol=1e-5)
