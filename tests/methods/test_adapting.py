"""Auto is told nothing of a defence, which here is a plain function, and sees through it."""

import math

import pytest
import torch

import lightning_bandits as lb
from tests.methods.test_linear_fit import SHAPE, affine, noise
from tests.toys import net, pictures, predictions

EPSILON, COUNT = 0.03, 12
WEIGHTS = torch.nn.functional.interpolate(noise(5, 3, 4, 4), SHAPE[1:], mode="bilinear") / 4
MODEL = affine(WEIGHTS, torch.tensor([3.0, 0, 0, 0, 0]))
IMAGES = (
    0.5 + 0.2 * noise(1, *SHAPE, seed=1).sign() * torch.rand(1) * 0 + torch.zeros(COUNT, *SHAPE)
)
IMAGES = IMAGES + 0.02 * noise(COUNT, *SHAPE, seed=2)
LABELS = predictions(MODEL, IMAGES)


def shaped(margin_for):
    def victim(images):
        logits = MODEL(images)
        best = logits.topk(2)
        margin = -best.values.diff()
        middle = (margin // 6 + 0.5) * 6
        return logits.scatter_add(1, best.indices[:, :1], margin_for(margin, middle) - margin)

    return victim


def scaled(images):
    return MODEL(images) * torch.empty(len(images), 1).uniform_(0.5, 10)


def noisy(images):
    return MODEL(images + 0.02 * torch.randn_like(images))


VICTIMS = {
    "linear": (shaped(lambda m, a: 2 * a - m), {"misleading_scores"}),
    "sine": (
        shaped(lambda m, a: m - 4.2 * (math.pi * (1 - (m - a) / 3)).sin()),
        {"misleading_scores"},
    ),
    "scaled": (scaled, {"randomised", "misleading_scores"}),
    "noisy": (noisy, {"randomised", "rough_scores"}),
    "rounded": (lambda x: MODEL(x).softmax(1).round(decimals=2), {"rough_scores"}),
    "labels": (lambda x: MODEL(x).argmax(1), {"labels_only"}),
}


def attack(victim, method, epsilon=EPSILON, budget=500, images=IMAGES, labels=LABELS):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return lb.run_attack(victim, images, labels, method, lb.Linf(epsilon), budget)


def codes(result):
    return {caution["code"] for caution in result.cautions}


@pytest.mark.parametrize("name", VICTIMS)
def test_it_gets_through_and_says_what_it_saw(name):
    victim, expected = VICTIMS[name]
    result = attack(victim, lb.Auto())
    baseline = attack(victim, lb.RayS() if name == "labels" else lb.Square())
    assert (predictions(MODEL, result.adversarial) != LABELS)[result.success].all()
    assert result.success.sum() >= COUNT / 2
    assert result.success.sum() > baseline.success.sum()
    assert codes(result) - {"cut_down_scores"} == expected


@pytest.mark.parametrize("model", [MODEL, net()])
def test_an_undefended_victim_that_resists_gets_no_caution(model):
    images = IMAGES if model is MODEL else pictures(COUNT)
    result = attack(model, lb.Auto(), 0.004, 300, images, predictions(model, images))
    assert result.status.count("survived") >= COUNT / 2
    assert codes(result) == set()


def test_scores_that_never_move_are_given_up_for_labels():
    def saturated(images):
        return (1e4 * MODEL(images)).softmax(1).round(decimals=2)

    assert not attack(saturated, lb.Texture(), budget=300).success.all()
    assert attack(saturated, lb.Auto()).success.sum() >= COUNT / 2
