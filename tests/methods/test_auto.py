"""Auto finds out which kind of victim it faces, and spends its queries to suit."""

import pytest
import torch

import lightning_bandits as lb
from lightning_bandits.methods.auto.arms.fit import Fit
from lightning_bandits.methods.auto.arms.search import Search
from lightning_bandits.surrogates.ensemble import ensembles_of
from tests.commands import predict, records, verify
from tests.methods.test_linear_fit import FIRST, GREY, SHAPE, fitted, noise
from tests.toys import Watched, linear, net, pictures, predictions

WEIGHT = noise(*SHAPE)


def even(images):
    """Responds to a change's energy, whatever its sign, as an ordinary network does to texture."""
    edges = images.double() - images.roll(1, -1)
    lead = (edges.square() * noise(*images.shape[1:])).flatten(1).sum(1) - 99
    lead = lead + 1e-4 * images.double().flatten(1).sum(1)  # so that tiny changes show
    return torch.stack([0 * lead, lead], 1)


def shares(state):
    fit, search = map(state.progress.queries, ("fit", "search"))
    return (fit / (fit + search)).tolist()


@pytest.mark.parametrize(("threat", "order"), [(lb.Linf(0.02), 1), (lb.L2(0.5), 2)])
def test_it_fools_a_linear_victim_that_the_search_alone_calls_robust(threat, order):
    victim = linear(WEIGHT, -0.9 * threat.epsilon * WEIGHT.norm(p=order))
    assert lb.run_attack(victim, GREY, FIRST, lb.Auto(), threat, 1200).success
    assert not lb.run_attack(victim, GREY, FIRST, lb.Texture(), threat, 1200).success


@pytest.mark.parametrize("threat", [lb.Linf(0.05), lb.L2(1.0)])
def test_on_a_victim_that_is_not_linear_it_makes_textures_queries_and_a_few_tests(threat):
    image, seen = torch.full((1, 3, 32, 32), 0.5), []
    for method, budget in ((lb.Auto(), 115), (lb.Texture(), 100)):
        lb.run_attack(victim := Watched(even), image, FIRST, method, threat, budget)
        seen.append(victim.queries())
    smoothness, linearity, honesty = (
        [19, 20, 67, 68, 69],
        [21, 22, 84, 85],
        [34, 35, 36, 102, 103, 104],
    )
    tests = smoothness + linearity + honesty
    assert torch.equal(seen[0][[n for n in range(115) if n not in tests]], seen[1])
    for first in (19, 21, 84):
        assert torch.allclose(seen[0][first] + seen[0][first + 1], 2 * image[0])


def test_each_image_gets_its_own_verdict_and_the_same_as_it_would_alone():
    def victim(images):
        dark = (images.mean((1, 2, 3)) < 0.35)[:, None]
        return torch.where(dark, linear(WEIGHT, -99)(images), even(images))

    images = torch.cat([GREY - 0.3, GREY])
    both, ledger = fitted(victim, lb.Auto(), 50, images)
    alone, own_ledger = fitted(victim, lb.Auto(), 50, images[:1])
    facts, arms = both.progress
    assert facts["linear"].tolist() == [True, False]
    assert shares(both)[0] > 0.8
    assert shares(both)[1] == 0
    assert torch.equal(both.image[:1], alone.image)
    counted = arms["fit"].queries + arms["search"].queries + 2 * facts["linearity_tests"]
    counted += 3 * facts["smoothness_tests"] - 1
    honesty = ledger.queries - counted.numpy()
    assert honesty.tolist() == (facts["honesty_tests"] * torch.tensor([4, 3])).tolist()
    # An arm has a state only for the images on which it has had a turn.
    assert arms["fit"].state.held.tolist() == [True, False]
    assert len(arms["fit"].state.values.fit.gradients) == 1
    assert arms["walk"].state.values is None
    assert ledger.queries[0] == own_ledger.queries[0]


def test_on_a_small_image_the_search_waits_while_the_fit_leads_and_then_gets_its_share():
    early, late = (
        fitted(linear(WEIGHT, -99), lb.Auto(), steps, threat=lb.Linf(0.02))[0]
        for steps in (50, 150)
    )
    assert early.progress.queries("fit") > 300
    assert shares(early)[0] > 0.95
    assert 0.87 < shares(late)[0] < 0.91


def test_a_victim_that_only_seems_linear_gets_the_search_back():
    def edgy(images):
        """A smooth change meets a gentle slope, and a fine texture gains far more."""
        edges = images.double().diff(2, -1).square().flatten(1).sum(1)
        lead = (images.double() - 0.5).flatten(1).sum(1) / 4 + (edges - 3).relu() - 9999
        return torch.stack([0 * lead, lead], 1)

    state, _ = fitted(edgy, lb.Auto(), 900, threat=lb.Linf(0.1))
    assert state.progress.facts["linear"]
    assert 0 < shares(state)[0] < 0.3


@pytest.mark.parametrize(("bend", "least", "most"), [(1.2, 0.05, 0.25), (0.1, 0.7, 1)])
def test_on_a_large_image_a_trailing_fit_starts_only_as_fast_as_the_victim_is_linear(
    bend, least, most
):
    grey = torch.full((1, 3, 72, 72), 0.5)
    weights = noise(grey.numel(), 4).double() / 1e3

    def edgy(images):
        """Some classes follow a change's sign, and some its size. Fine textures gain the most."""
        slopes = (images.double() - 0.5).flatten(1) @ weights
        sizes = bend * (slopes.abs() - 0.002).relu()
        edges = (images.double().diff(2, -1).square().flatten(1).mean(1, True) - 0.03).relu()
        others = torch.cat([slopes, -slopes, sizes, -sizes], 1)
        return torch.cat([0 * edges, edges - 2, others - 3], 1)

    state, _ = fitted(edgy, lb.Auto(), 100, grey, lb.Linf(0.1))
    assert state.progress.facts["linear"]
    assert least < shares(state)[0] < most


def test_on_small_images_the_fit_gets_a_turn_whatever_the_verdict():
    state, _ = fitted(even, lb.Auto(), 120)
    assert not state.progress.facts["linear"]
    assert state.progress.queries("fit") > 0


def test_a_surrogate_guides_the_first_query_and_is_loaded_once():
    victim = linear(WEIGHT, -0.5 * 0.02 * WEIGHT.norm(p=1))
    method = lb.Auto([linear(WEIGHT + noise(*SHAPE, seed=1) / 4, -1)])
    guided, plain = (
        lb.run_attack(victim, GREY, FIRST, auto, lb.Linf(0.02), 500) for auto in (method, lb.Auto())
    )
    assert guided.success
    assert 2 * guided.queries < plain.queries
    (ensemble,) = ensembles_of(method)
    search, fit = (arm(ensemble).method(lb.Linf()) for arm in (Search, Fit))
    assert search.ensemble is fit.basis.ensemble is ensemble


def test_an_empty_list_of_surrogates_is_none_and_a_bare_name_is_refused():
    images = pictures(2)
    run = (net(), images, predictions(net(), images))
    assert ensembles_of(lb.Auto([])) == []
    assert lb.run_attack(*run, lb.Auto([]), lb.Linf(0.1), 50).success.any()
    with pytest.raises(ValueError, match="must be public, or a list"):
        lb.run_attack(*run, lb.Auto("resnet18"), lb.Linf(0.1), 50)


def test_a_threat_of_the_users_own_is_refused_and_the_methods_advised_take_it():
    class Ball(lb.Threat):
        epsilon = 0.1
        project, steepest, distance = lb.L2.project, lb.L2.steepest, lb.L2.distance

    run = (linear(WEIGHT, -0.01), GREY, FIRST)
    with pytest.raises(ValueError, match="Auto can't honour the threat Ball") as refusal:
        lb.run_attack(*run, lb.Auto(), Ball(), 500)
    advice = str(refusal.value).partition("Ball.")[2]
    advised = [name for name in lb.__all__ if name in advice and name not in ("Linf", "L2")]
    assert advised
    for name in advised:
        assert lb.run_attack(*run, getattr(lb, name)(), Ball(), 500).success


def test_a_run_verifies(toy_data, tmp_path):
    assert predict(toy_data, tmp_path, "--model.method=Auto", "--model.budget=200") == 0
    assert any(line["status"] == "fooled" for line in records(tmp_path))
    assert verify(tmp_path) == 0
