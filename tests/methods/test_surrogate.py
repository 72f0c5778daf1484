import pytest
import torch
from torch import nn

import lightning_bandits as lb
from lightning_bandits import run_attack
from lightning_bandits.defences import LabelsOnly
from lightning_bandits.methods.surrogate.guidance import OPENING, PROBES
from lightning_bandits.surrogates import directions
from lightning_bandits.surrogates.smoothing import SoftRelu, random_view
from tests.toys import SIDE, Watched, finer_net, linear, net, pictures, predictions

IMAGES = pictures(16)


class Blind(nn.Module):
    """Gives a model's scores, and no useful gradient. Counts the images that it sees."""

    def __init__(self, model):
        super().__init__()
        self.model, self.seen = model, 0

    def forward(self, images):
        self.seen += len(images)
        return self.model(images.detach()) + 0 * images.sum()


def cost(method, threat, **options):
    victim = net()
    result = run_attack(victim, IMAGES, predictions(victim, IMAGES), method, threat, 100, **options)
    return result.queries.float().mean()


@pytest.mark.parametrize("threat", [lb.Linf(0.05), lb.L2(1.0)], ids=["linf", "l2"])
@pytest.mark.parametrize("targets", [None, "random"])
def test_a_good_surrogate_saves_most_queries(threat, targets):
    guided = cost(lb.Surrogate([net()], views=False), threat, targets=targets)
    assert guided < cost(lb.Texture(), threat, targets=targets) / 2


def test_a_useless_surrogate_costs_at_most_an_opening_and_a_round_more_than_texture():
    threat = lb.Linf(0.08)
    alone = cost(lb.Texture(), threat)
    assert alone < 60  # or the budget would hide the difference
    assert cost(lb.Surrogate([net(seed=1)]), threat) < alone + OPENING + PROBES


def test_the_good_one_among_useless_surrogates_is_found():
    threat = lb.Linf(0.05)
    mixed = lb.Surrogate([net(seed=1), net(), net(seed=2)], views=False)
    assert cost(mixed, threat) < cost(lb.Texture(), threat) / 2


@pytest.mark.parametrize("targets", [None, "random"])
@pytest.mark.parametrize("kind", [lb.Surrogate, lb.Auto])
def test_a_surrogate_with_other_classes_saves_most_queries(kind, targets, monkeypatch):
    monkeypatch.setattr(directions, "random_view", lambda images, *_: images)  # toys see no shapes
    threat = lb.Linf(0.05)
    guided = cost(kind([finer_net()]), threat, targets=targets)
    assert guided < cost(lb.Texture(), threat, targets=targets) / 2


def test_from_labels_alone_the_opening_still_fools(monkeypatch):
    monkeypatch.setattr(directions, "random_view", lambda images, *_: images)
    threat, hidden = lb.Linf(0.05), {"defences": [LabelsOnly()]}
    assert cost(lb.Auto([finer_net()]), threat, **hidden) < cost(lb.Auto(), threat, **hidden) / 2


def test_probes_find_the_mix_of_a_surrogates_logits_that_no_head_shows():
    """One image is too few for a head, so only the slopes can tell."""
    patterns = torch.randn(24, 3 * SIDE**2, generator=torch.Generator().manual_seed(0)).double()
    gradient, image = patterns[:12].sum(0).view(3, SIDE, SIDE), torch.full((1, 3, SIDE, SIDE), 0.5)
    victim = linear(gradient, -0.6 * 0.01 * gradient.abs().sum())

    def fools(**settings):
        surrogates = [lambda images: (images.double().flatten(1) - 0.5) @ patterns.T]
        method = lb.Surrogate(surrogates, views=False, texture=False, **settings)
        return run_attack(victim, image, torch.tensor([0]), method, lb.Linf(0.01), 150).success

    assert fools()
    assert not fools(step_size=1e-9)


@pytest.mark.parametrize("kind", [lb.Surrogate, lb.Auto])
def test_a_surrogate_that_never_pays_gets_ever_fewer_queries(kind):
    blind, image = Blind(net()), IMAGES[:1]
    result = run_attack(net(), image, predictions(net(), image), kind([blind]), lb.Linf(1e-4), 800)
    assert result.queries == 800
    assert blind.seen < 6 * 9 + 7 * 3  # the opening's passes, and those of 7 rounds


def test_a_soft_gate_keeps_relus_values_and_takes_a_sigmoids_slope():
    values = torch.tensor([[-1.0, -0.1, 0.1, 1.0]], requires_grad=True)
    with SoftRelu():
        gated = nn.ReLU()(values)
    assert torch.equal(gated, values.relu())
    (slope,) = torch.autograd.grad(gated.sum(), values)
    torch.testing.assert_close(slope, (3.5 * values / values.square().mean().sqrt()).sigmoid())


def test_a_view_that_draws_no_change_is_the_image():
    draws = torch.tensor([[0.5, 0.5, 0.5, 0.5, 0.5, 0.75]])
    torch.testing.assert_close(random_view(IMAGES[:1], draws), IMAGES[:1])
    assert random_view(IMAGES[:1], 0 * draws).shape == (1, 3, SIDE, SIDE)
    assert not torch.allclose(random_view(IMAGES[:1], 0 * draws), IMAGES[:1], atol=0.1)


def first_gain(victim, surrogate, images, **settings):
    """How far the first query, which only the surrogate has shaped, raises class 1's logit."""
    watched, labels = Watched(victim), torch.zeros(len(images), dtype=torch.long)
    method = lb.Surrogate([surrogate], texture=False, **settings)
    run_attack(watched, images, labels, method, lb.Linf(0.03), 1)
    first = torch.stack(watched.seen[12 + 2 * len(images) :][: len(images)])
    return (victim(first) - victim(images))[:, 1].mean()


def test_views_average_out_fine_detail_that_only_the_surrogate_answers_to():
    shared = torch.linspace(-1, 1, 64).expand(3, 64, 64) / 64
    peculiar = torch.randn(3, 64, 64, generator=torch.Generator().manual_seed(0)) / 32
    models, images = (linear(shared, -50), linear(shared + peculiar, -50)), pictures(8, (3, 64, 64))
    assert first_gain(*models, images) > 2 * first_gain(*models, images, views=False) > 0


def test_soft_gates_see_units_that_are_just_off_in_the_surrogate():
    def rectified(seed):  # each pixel has a unit, whose threshold differs between the models
        thresholds = torch.rand(3, SIDE, SIDE, generator=torch.Generator().manual_seed(seed))
        return lambda x: linear(torch.ones(1), -500)(torch.relu(x - thresholds))

    gains = [
        first_gain(rectified(0), rectified(1), IMAGES, views=False, soft_gates=soft)
        for soft in (True, False)
    ]
    assert gains[0] > 1.3 * gains[1] > 0
