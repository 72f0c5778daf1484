"""A victim that remembers its queries is attacked one history at a time, or else is refused."""

import itertools

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import lightning_bandits as lb
from lightning_bandits.core.answers import history
from lightning_bandits.core.answers.rejection import REJECTED
from lightning_bandits.core.answers.scorer import Scorer
from lightning_bandits.core.judge.auditor import Auditor
from lightning_bandits.defences import InputNoise
from tests.toys import Faulty, Linear, Remembering
from tests.trainers import outcomes

MODEL = Linear()
IMAGES, LABELS = MODEL.data(4)
TINY, SMALL, LARGE = lb.Linf(1e-4), lb.Linf(1 / 255), lb.Linf(8 / 255)
CHANCE = torch.Generator().manual_seed(0)


def attack(victim, threat=TINY, budget=40, method=None, count=4, **options):
    return lb.run_attack(
        victim, *MODEL.data(count), method or lb.Square(), threat, budget, **options
    )


def codes(result):
    return [caution["code"] for caution in result.cautions]


def decoy(scores, seen):
    return scores.roll(1)


def nearest(image, seen):
    return min(seen[:15], key=lambda earlier: (earlier[0] - image).norm())[1]


ANSWERS = {
    "other scores": decoy,
    "NaN": lambda scores, seen: scores * torch.nan,
    "zeros": lambda scores, seen: scores * 0,
    "a class": lambda scores, seen: torch.eye(4)[3],
    "noise": lambda scores, seen: 9 * torch.randn(4, generator=CHANCE),
    "the first answer": lambda scores, seen: seen[0][1],
    "the last honest answer": lambda scores, seen: seen[15][1],
    "the nearest honest answer": lambda scores, seen: nearest(seen[-1][0], seen),
}


@pytest.mark.parametrize(
    ("answer", "after", "spares", "options"),
    [
        *((name, 0, None, {}) for name in ("other scores", "NaN", "zeros", "a class")),
        ("NaN", 0, None, {"abstain": "nan"}),
        ("a class", 0, None, {"abstain": 3, "randomised": True}),
        ("noise", 0, None, {"count": 20}),
        ("other scores", 3, None, {}),
        ("other scores", 0, "first", {}),
        ("NaN", 0, "first", {"abstain": "nan"}),
        *((name, 15, "first", {}) for name in ("other scores", "NaN", "noise")),
        ("other scores", 15, "seen", {}),
        ("other scores", 15, "first", {"method": lb.PGD()}),
        ("the first answer", 15, "first", {"threat": SMALL, "count": 1}),
        ("the last honest answer", 15, "first", {"threat": SMALL, "count": 1}),
        ("the nearest honest answer", 15, None, {"threat": SMALL, "count": 1}),
    ],
)
def test_without_reset_a_history_stops_the_run(answer, after, spares, options):
    victim = Remembering(MODEL, ANSWERS[answer], after, spares)
    with pytest.raises(ValueError, match=r"history.*reset\(\).*Factory.*one rank"):
        attack(lambda images: victim(images), **options)


def test_a_detector_that_answers_by_the_label_minus_one_is_noticed():
    victim = Remembering(MODEL, ANSWERS["zeros"], 0)

    def labels(images):
        scores = victim(images)
        return scores.argmax(1).masked_fill((scores == 0).all(1), -1)

    with pytest.raises(ValueError, match="history"):
        attack(labels, method=lb.Auto())


@pytest.mark.parametrize(("limit", "randomised"), [(2, False), (5, False), (40, True)])
def test_a_block_that_begins_during_start_up_is_not_taken_for_misclassification(limit, randomised):
    calls = itertools.count()

    def limited(images):
        blocked = torch.tensor([next(calls) >= limit for _ in images])
        return MODEL(images).masked_fill(blocked[:, None], torch.nan)

    with pytest.raises(ValueError, match="history"):
        attack(limited, abstain="nan", randomised=randomised)


@pytest.mark.parametrize(("limit", "randomised"), [(60, False), (1500, True)])
def test_a_block_that_begins_during_the_attack_is_named(limit, randomised):
    calls = itertools.count()

    def limited(images):
        blocked = torch.tensor([next(calls) >= limit for _ in images])
        return MODEL(images).masked_fill(blocked[:, None], torch.nan)

    with pytest.raises(RuntimeError, match="as under a limit on queries"):
        attack(limited, budget=400, abstain="nan", randomised=randomised)


def test_a_history_from_an_earlier_run_is_noticed_too():
    victim = Remembering(MODEL, decoy, 200, "first")
    victim(IMAGES.repeat(200, 1, 1, 1))
    with pytest.raises(ValueError, match="history"):
        attack(lambda images: victim(images))


def test_decoys_behind_noise_are_noticed():
    victim = Remembering(MODEL, decoy, 15, "first")
    with pytest.raises(ValueError, match="history"):
        attack(
            lambda x: victim(x) + 1e-3 * torch.randn(len(x), 4, generator=CHANCE),
            budget=80,
            count=1,
        )


def test_under_a_trainer_no_decoy_is_handed_out():
    victim, ended = Remembering(MODEL, decoy, 15, "first"), []
    module = lb.AttackModule(lambda images: victim(images), lb.Square(), TINY, 40)
    module._end = ended.append
    with pytest.raises(ValueError, match="history"):
        outcomes(module, DataLoader(TensorDataset(IMAGES, LABELS), 4))
    assert not ended


def test_a_reset_that_forgets_nothing_is_named():
    victim = Remembering(MODEL, decoy, 15, "first")
    victim.reset = lambda: None
    with pytest.raises(ValueError, match=r"reset\(\) must forget"):
        attack(victim)


def test_a_cache_of_first_answers_stops_the_run():
    keys, answers = torch.zeros(0, 32), torch.zeros(0, 4)

    def cache(images):
        nonlocal keys, answers
        own = images.flatten(1)[:, :: images[0].numel() // 32][:, :32]
        keys, answers = torch.cat([keys, own]), torch.cat([answers, MODEL(images).float()])
        return answers[(torch.cdist(own, keys) < 0.2).byte().argmax(1)]

    with pytest.raises(ValueError, match="history"):
        attack(cache, SMALL, count=1)


def test_scores_that_are_flat_around_most_images_are_no_cache():
    def coarse(images):
        return MODEL(images).round()

    scorer = Scorer(coarse, "logits")
    auditor = Auditor(scorer, IMAGES)
    auditor.inquest.rule_out_cache(auditor.fingerprint)
    assert scorer.passes < 1000


def test_an_image_that_was_accepted_by_luck_is_no_sign_of_a_history(monkeypatch):
    auditor = Auditor(Scorer(MODEL), IMAGES)
    calls = itertools.count()

    def seldom_accepts(known, images):  # just the first sights of two images, and a later one
        lucky = torch.tensor([next(calls) in (0, 41, 140) for _ in images])
        return MODEL(images).double().masked_fill(~lucky[:, None], REJECTED)

    monkeypatch.setattr(auditor.inquest, "_ask", seldom_accepts)
    auditor.rule_out_history()
    assert next(calls) > 140


def test_the_experiment_uses_up_none_of_the_runs_draws():
    def after(experiments):
        torch.manual_seed(0)
        scorer = Scorer(lambda x: MODEL(x + 0.01 * torch.randn_like(x)), defences=[InputNoise()])
        auditor = Auditor(scorer, IMAGES)
        for queries in experiments:
            auditor.rule_out_history(queries)
        return scorer(IMAGES)

    assert torch.equal(after([]), after([400]))


def test_a_layer_called_reset_is_none_and_a_reset_of_the_weights_is_undone():
    model = nn.Sequential(nn.Flatten(), nn.Linear(IMAGES[0].numel(), 4))
    plain, model.reset = attack(model), nn.Identity()
    assert attack(model).audit_passes == plain.audit_passes

    del model.reset
    model.reset, weights = model[1].reset_parameters, model[1].weight.clone()
    with pytest.raises(ValueError, match=r"reset\(\) .* draws new weights.*Sequential"):
        attack(model)
    assert torch.equal(model[1].weight, weights)
    attack(nn.Sequential(model))


def test_an_ordinary_victim_pays_no_audit_pass_for_the_watch():
    result = attack(MODEL, lb.Linf(3 / 255), count=12)
    assert set(result.status) == {"fooled", "survived"}
    assert not result.cautions
    # Start-up; a recheck for each image, and of each success; the last look.
    assert result.audit_passes == 12 + 12 + result.success.sum() + 4


def as_function(victim):
    def function(images):
        return victim(images)

    function.reset = victim.reset
    return function


def as_module(victim):
    return type("Guarded", (nn.Module,), {"forward": victim.__call__, "reset": victim.reset})()


@pytest.mark.parametrize("form", [lambda v: v, lambda v: v.__call__, as_function, as_module])
def test_with_reset_a_history_holds_one_images_queries_and_nothing_else(form):
    victim = Remembering(MODEL, decoy, after=10**6)
    result, plain = attack(form(victim), lb.Linf(3 / 255)), attack(MODEL, lb.Linf(3 / 255))
    assert all(map(torch.equal, result[:3], plain[:3]))
    assert not result.cautions
    lengths = [len(sent) for sent in victim.histories]
    assert [n for n in lengths if n > 1] == [n for n in result.queries.tolist() if n > 1]
    assert sum(lengths) == len(IMAGES) + result.queries.sum() + result.audit_passes


def test_a_withdrawn_success_gives_no_clean_history_and_few_replays(monkeypatch):
    monkeypatch.setattr(history, "_IN_MEMORY", 2000)
    victim = Remembering(MODEL, decoy, after=4)
    result = attack(victim, budget=200, count=1)
    assert (result.status, codes(result)) == (["survived"], ["history"])
    *shorter, whole = (torch.stack(sent) for sent in victim.histories if len(sent) > 1)
    assert len(whole) == 200
    assert all(torch.equal(sent, whole[: len(sent)]) for sent in shorter)
    assert 2 < len(shorter) < 8
    assert sum(map(len, victim.histories)) == 1 + 200 + result.audit_passes < 6 * 200


def test_a_true_success_that_waited_among_decoys_counts():
    def every_third(scores, seen):
        return scores.roll(1) if len(seen) % 3 == 2 else scores

    result = attack(Remembering(MODEL, every_third, 0), LARGE, 300, lb.Square())
    assert result.success.any()
    assert torch.equal(MODEL(result.adversarial).argmax(1) != LABELS, result.success)


def test_cached_answers_get_a_caution_and_a_white_box_attack_has_no_history():
    victim = Remembering(MODEL, ANSWERS["the first answer"], after=2)
    result = lb.evaluate(victim, IMAGES, LABELS, LARGE, 20, min_robust_accuracy=0.1)
    assert result.black_box["robust_accuracy"] > result.robust_accuracy == 0
    assert (result.gate, "history" in codes(result)) == ("failed", True)


def test_decoys_of_a_stateful_victim_with_noise_fail_the_test():
    victim = Remembering(MODEL, decoy, after=4)
    noisy = {"defences": [InputNoise(1e-4)], "count": 1, "budget": 100}
    assert attack(victim, **noisy).status == ["survived"]
    assert attack(victim, lb.Linf(0.2), method=lb.FGSM(), **noisy).fooled_share == [1]


def test_a_stateful_victim_that_fails_at_times_keeps_its_history():
    victim = Remembering(Faulty(MODEL, nan=0.2), decoy, after=10**6)
    assert attack(victim, count=1).status == ["survived"]
    assert [len(sent) for sent in victim.histories if len(sent) > 1] == [40]
