"""No defence of the scores does better than hiding them, and rejections don't stop Auto."""

import pytest
import torch

import lightning_bandits as lb
from lightning_bandits.defences import AAALinear, Abstain, Blacklight
from tests.methods.test_adapting import IMAGES, LABELS, MODEL, VICTIMS, attack, codes
from tests.methods.test_linear_fit import FIRST, GREY, SHAPE, fitted, noise
from tests.toys import linear, predictions, rejecting

FEW = {"images": (IMAGES[:6] * 255).round() / 255, "labels": LABELS[:6]}


def jittery(images):
    """The label is kept, and all scores are a chaotic function of the image."""
    logits = MODEL(images)
    chaos = (1e6 * logits).sin()
    return chaos.scatter(1, logits.argmax(1, keepdim=True), 2.0)


def test_scrambled_scores_are_named_and_leave_no_more_than_labels_do():
    scrambled, labels = (attack(v, lb.Auto(), **FEW) for v in (jittery, VICTIMS["labels"][0]))
    assert "misleading_scores" in codes(scrambled)
    assert scrambled.success.sum() >= labels.success.sum() >= 4


def test_the_published_aaa_is_given_up_for_the_labels():
    def victim(images):
        return AAALinear().after(MODEL(images), None)

    state, _ = fitted(victim, lb.Auto(), 16, IMAGES[LABELS == 0][:3], lb.Linf(0.004))
    assert state.progress.facts["scrambled"].all()
    assert (state.progress.queries("walk") + state.progress.queries("boundary") > 0).all()


@pytest.mark.parametrize("options", [{"pixels": "uint8"}, {"targets": 2}], ids=str)
def test_shaped_scores_are_named_and_beaten_with_8_bit_pixels_and_with_a_target(options):
    result = attack(VICTIMS["linear"][0], lb.Auto(), 0.05, 600, **FEW, **options)
    assert "misleading_scores" in codes(result)
    assert result.success.sum() >= 4


@pytest.mark.parametrize("options", [{"pixels": "uint8"}, {"targets": 2}], ids=str)
def test_honest_scores_get_no_caution_there(options):
    result = attack(MODEL, lb.Auto(), 0.004, 300, **FEW, **options)
    assert "survived" in result.status
    assert codes(result) <= {"targeted"}


def test_noise_on_the_input_blurs_the_labels_so_the_scores_are_kept():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        state, _ = fitted(VICTIMS["noisy"][0], lb.Auto(), 20, IMAGES[LABELS == 0], lb.Linf(0.004))
    facts = state.progress.facts
    assert facts["blurred"].float().mean() > 0.7
    assert facts["lost"].float().mean() < 0.3


@pytest.mark.parametrize(("radius", "leader"), [(1.2, "walk"), (6, "search")])
def test_a_stalled_search_keeps_its_queries_unless_the_labels_can_reach_the_threat(radius, leader):
    """The scores are honest, and the loss is about as high on every corner of the threat."""
    grey, epsilon = torch.full((1, 3, 96, 96), 0.5), 0.01
    weights = 1e-4 * noise(3, grey.numel())

    def plateau(images):
        change = (images - 0.5).flatten(1)
        rival = (change.square().mean(1, keepdim=True).sqrt() / epsilon - 0.1).relu()
        slopes = change @ weights.T.to(change)
        return torch.cat([torch.full_like(rival, radius - 0.1), rival, -rival], 1) + slopes

    state, _ = fitted(plateau, lb.Auto(), 250, grey, lb.Linf(epsilon))
    assert state.progress.facts["lost"].all()
    assert state.progress.queries(leader) > 125


def test_pairs_of_large_probes_cancel_the_curvature():
    weight = noise(*SHAPE)

    def curved(images):
        bend = ((images - 0.5).square() * noise(*SHAPE, seed=1)).flatten(1).sum(1, keepdim=True)
        return linear(weight, -99)(images) + 1e3 * bend * torch.tensor([0, 1])

    state, _ = fitted(curved, lb.LinearFit(probe=0.6), 1, threat=lb.Linf(0.02))
    straight, _ = fitted(linear(weight, -99), lb.LinearFit(probe=0.6), 1, threat=lb.Linf(0.02))
    assert state.fit.gradients.any()
    assert torch.allclose(state.fit.gradients, straight.fit.gradients, atol=1e-2)


def test_a_lone_probability_is_fitted_as_a_lead_over_all_other_classes():
    def victim(images):
        return MODEL(images).softmax(1).topk(1)

    result = attack(victim, lb.LinearFit(), budget=200, classes=5, **FEW)
    assert result.success.sum() >= 4


@pytest.mark.parametrize("by", ["nan", "raised"])
def test_the_fit_retreats_from_a_rejected_band_and_gets_across_it(by):
    victim, options = rejecting(MODEL, 0.8, by), {"abstain": "nan" if by == "nan" else 5}
    fit, square = (attack(victim, m, 0.06, 300, **options) for m in (lb.Auto(), lb.Square()))
    assert fit.success.sum() >= square.success.sum() + 2
    assert (MODEL(fit.adversarial).softmax(1).amax(1) >= 0.8)[fit.success].all()


def test_a_band_is_not_taken_for_a_detector():
    weight = noise(*SHAPE)
    victim = linear(weight, -0.3 * 0.05 * weight.norm(p=1))
    run = (victim, GREY, FIRST, lb.Auto(), lb.Linf(0.05), 600)
    assert lb.run_attack(*run, defences=[Abstain(0.999)]).success


@pytest.mark.parametrize("name", ["scores", "labels"])
def test_it_evades_blacklight_which_stops_square(name):
    victim = MODEL if name == "scores" else VICTIMS["labels"][0]
    watched = {"defences": [Blacklight()], **FEW}
    ours = attack(victim, lb.Auto(), 0.04, 400, **watched)
    theirs = attack(victim, lb.Square() if name == "scores" else lb.RayS(), 0.04, 400, **watched)
    assert ours.success.sum() >= max(theirs.success.sum() + 2, 4)
    assert (predictions(MODEL, ours.adversarial) != FEW["labels"])[ours.success].all()


def test_scores_that_stand_still_inside_the_threat_get_a_caution():
    result = attack(lambda x: MODEL((x * 255).round() / 255), lb.Auto(), 1e-4, 60, **FEW)
    assert "motionless" in codes(result)


@pytest.mark.parametrize("defence", [Blacklight(), Abstain(0.7)], ids=["detector", "band"])
def test_an_images_rejections_change_nothing_for_its_neighbours(defence):
    few = {"images": IMAGES[:3], "labels": LABELS[:3], "defences": [defence]}
    apart, together = (attack(MODEL, lb.Auto(), 0.05, 200, **few, batch_size=n) for n in (2, 3))
    assert apart.success.any()
    assert torch.equal(apart.queries, together.queries)
