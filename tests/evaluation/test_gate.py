"""The gate, on a linear victim whose true robust accuracy is known."""

import json

import numpy as np
import pytest
import torch

import lightning_bandits as lb
from lightning_bandits.__main__ import main
from lightning_bandits.defences import InputNoise, LabelsOnly, Rounding, TopK
from lightning_bandits.evaluation.findings import Findings
from lightning_bandits.evaluation.gate import judge
from lightning_bandits.evaluation.request import Request
from tests import toys
from tests.commands import evaluation, verify

pytestmark = pytest.mark.usefixtures("quick")

WEIGHT = torch.randn(4, 192, generator=torch.Generator().manual_seed(0)).double() / 8
IMAGES = torch.randint(80, 176, (40, 3, 8, 8), generator=torch.Generator().manual_seed(1)) / 255


def linear(images):
    return (images.double().flatten(1) - 0.5) @ WEIGHT.T


def sealed(images):
    return linear(images).detach()


LABELS = linear(IMAGES).argmax(1)


def truth(epsilon):
    scores = linear(IMAGES)
    reach = (WEIGHT[None] - WEIGHT[LABELS][:, None]).abs().sum(2) * epsilon
    return float(
        ((scores - scores.gather(1, LABELS[:, None]) + reach).amax(1) <= 0).double().mean()
    )


def gated(model, least, budget=40, epsilon=2 / 255, **settings):
    threat = lb.Linf(epsilon)
    return lb.evaluate(model, IMAGES, LABELS, threat, budget, min_robust_accuracy=least, **settings)


def codes(found):
    return [caution["code"] for caution in found.cautions]


def test_by_default_the_headline_is_the_true_worst_case_and_fails_the_gate():
    found = gated(linear, truth(2 / 255) + 0.1, epsilons=[1 / 255])
    assert found.black_box["robust_accuracy"] > found.min_robust_accuracy
    assert (found.gate, found.forecast) == ("failed", None)
    for row in found.by_epsilon:
        assert (
            row["robust_accuracy"] == row["white_box"]["robust_accuracy"] == truth(row["epsilon"])
        )
    by_class = sum(row["images"] * row["robust_accuracy"] for row in found.by_class) / 40
    assert by_class == pytest.approx(found.robust_accuracy)
    assert int(found.success.sum()) == round(40 * (1 - found.robust_accuracy))
    assert (linear(found.adversarial).argmax(1) != LABELS).equal(found.success)
    assert "against an attacker who has its weights" in repr(found)


@pytest.mark.parametrize("defences", [[TopK(1), Rounding(1)], [LabelsOnly()]])
def test_hiding_the_scores_does_not_lift_the_headline_or_stop_a_sound_gate(defences):
    found = gated(linear, truth(2 / 255), defences=defences)
    assert (found.robust_accuracy, found.gate) == (truth(2 / 255), "passed")
    assert "at least" not in repr(found)


def test_without_gradients_the_forecast_stops_the_gate_until_it_is_accepted():
    least = truth(2 / 255) + 0.15
    found = gated(sealed, least)
    assert found.robust_accuracy == found.black_box["robust_accuracy"] >= least
    assert found.forecast["robust_accuracy"] == pytest.approx(truth(2 / 255), abs=0.1)
    assert (found.gate, codes(found), found.white_box) == ("inconclusive", ["forecast_lower"], None)
    assert "'[forecast_lower]'" in found.gate_reason
    assert "sees only its answers" in repr(found)
    accepted = gated(sealed, least, accept=["forecast_lower"])
    assert (accepted.gate, accepted.accepted) == ("passed", ["forecast_lower"])
    assert gated(sealed, 0.05).gate == "passed"


def test_for_an_attacker_who_sees_only_answers_the_forecast_is_shown_and_stops_nothing():
    found = gated(linear, truth(2 / 255) + 0.15, white_box=False)
    assert (found.gate, found.white_box) == ("passed", None)
    assert found.forecast["robust_accuracy"] < found.min_robust_accuracy


def test_a_budget_that_shows_nothing_says_so():
    found = gated(lambda images: sealed(images).argmax(1), 0.1, budget=8, white_box=False)
    assert (found.gate, codes(found)) == ("inconclusive", ["labels_only", "showed_nothing"])
    assert "No success came" not in repr(found)


def test_zero_gradients_are_a_caution_and_refuse_a_demand_for_white_box():
    def rounding(images):
        return linear((images * 255).round() / 255)

    found = gated(rounding, 0.05)
    assert (found.gate, found.white_box) == ("inconclusive", None)
    assert "masked_gradients" in codes(found)
    for model in (rounding, sealed):
        with pytest.raises(ValueError, match="has no gradients"):
            gated(model, 0.05, white_box=True)


def test_gradients_that_vanish_for_most_images_vouch_for_nothing():
    def mostly_flat(images):
        first = (images - IMAGES[0]).abs().flatten(1).amax(1, keepdim=True) < 0.1
        return linear(images).where(first, linear((images * 51).round() / 51))

    found = gated(mostly_flat, 0.05, epsilon=1 / 255)
    assert found.white_box is not None
    assert (found.gate, "masked_gradients" in codes(found)) == ("inconclusive", True)


def test_noise_does_not_pass_for_robustness():
    found = gated(linear, 0.3, epsilon=8 / 255, defences=[InputNoise(2 / 255)])
    assert (found.gate, truth(8 / 255)) == ("failed", 0)
    assert found.robust_accuracy <= 0.05


FIGURES = {
    "robust_accuracy": 0.5, "range": [0.5, 0.5], "images": 100, "errors": 0, "budget": 1000,
    "black_box": {"robust_accuracy": 0.5}, "white_box": None, "forecast": None, "successes": 30,
    "late_successes": 0, "cautions": [],
}  # fmt: skip
WHITE = {"white_box": {"robust_accuracy": 0.5}}


def cautions(*codes):
    return {"cautions": [{"code": code, "text": ""} for code in codes]}


@pytest.mark.parametrize(
    ("figures", "asked", "gate"),
    [
        ({}, {}, "passed"),
        ({}, {"min_robust_accuracy": 0.5}, "passed"),
        (WHITE, {"min_robust_accuracy": 0.51, "accept": ["errors"]}, "failed"),
        ({"successes": 0}, {}, "inconclusive"),
        ({"successes": 0} | WHITE, {}, "passed"),
        ({"successes": 0, "forecast": {"robust_accuracy": 0.45}}, {}, "passed"),
        ({"successes": 0}, {"accept": ["showed_nothing"]}, "passed"),
        ({"late_successes": 2}, {}, "passed"),
        ({"late_successes": 3}, {}, "inconclusive"),
        ({"forecast": {"robust_accuracy": 0.39}}, {}, "inconclusive"),
        ({"forecast": {"robust_accuracy": 0.39}}, {"white_box": False}, "passed"),
        ({"forecast": {"robust_accuracy": 0.3}}, {"min_robust_accuracy": 0.2}, "passed"),
        (cautions("labels_only", "cut_down_scores"), {}, "inconclusive"),
        (cautions("labels_only", "cut_down_scores"), {"white_box": False}, "passed"),
        (cautions("labels_only", "randomised"), {"white_box": False}, "inconclusive"),
        (cautions("tied", "randomised"), {"accept": ["tied"]}, "inconclusive"),
        (cautions("white_box", "errors"), {}, "passed"),
        (cautions("randomised") | WHITE, {}, "passed"),
        (cautions("masked_gradients") | WHITE, {}, "inconclusive"),
        ({"range": [0.35, 0.65], "errors": 30} | WHITE, {}, "inconclusive"),
        ({"robust_accuracy": None}, {}, "inconclusive"),
    ],
)
def test_the_rule(figures, asked, gate):
    found, request = Findings("", None, {}, FIGURES | figures), {"min_robust_accuracy": 0.4} | asked
    assert judge(found, Request(**request)).figures["gate"] == gate


@pytest.fixture
def command(tmp_path, monkeypatch):
    def command(model, *flags, order=slice(None)):
        monkeypatch.setattr(toys, "VICTIM", model)
        pixels = (IMAGES * 255).round().byte()
        np.savez(tmp_path / "test.npz", images=pixels[order], labels=LABELS[order])
        victim = "--model.victim=Factory", "--model.victim.factory=tests.toys.chosen"
        usual = "--model.budget=40", "--model.threat.epsilon=2/255", "--trainer.accelerator=cpu"
        places = f"--data.root={tmp_path}/test.npz", f"--output={tmp_path}/out"
        return main(["evaluate", *victim, *usual, *places, *flags])

    return command


def test_the_command_stores_its_gate_and_sends_no_probe_twice(command, tmp_path, capsys):
    victim, out = toys.Watched(sealed), tmp_path / "out"
    gate = f"--min_robust_accuracy={truth(2 / 255) + 0.15}"
    assert command(victim, gate) == 1
    first, said = evaluation(out), capsys.readouterr().out
    assert said.splitlines()[-1].startswith("Gate inconclusive.")
    assert "set --accept to '[forecast_lower]'" in said
    assert 0 < first["forecast"]["queries"] <= 32 * 40
    victim.seen.clear()
    assert command(victim, gate, "--accept=[forecast_lower]") == 0
    assert len(victim.seen) < first["forecast"]["queries"] / 4
    assert evaluation(out)["forecast"] == first["forecast"]
    assert (evaluation(out)["gate"], evaluation(out)["accepted"]) == ("passed", ["forecast_lower"])
    assert "You accepted" in (out / "report.html").read_text()
    (out / "probes.json").write_text("{")
    assert (verify(out), command(victim, gate), evaluation(out)) == (1, 1, first)
    assert verify(out) == 0


@pytest.mark.parametrize("edit", ["gate", "gate and caution", "forecast", "forecast's queries"])
def test_verify_works_out_the_gate_and_the_forecast_again(command, tmp_path, capsys, edit):
    assert command(sealed, f"--min_robust_accuracy={truth(2 / 255) + 0.15}") == 1
    stored = evaluation(tmp_path / "out")
    forecasts = stored["forecast"], stored["by_epsilon"][0]["forecast"]
    if edit.startswith("gate"):
        stored |= {"gate": "passed"} | ({"cautions": []} if "caution" in edit else {})
    elif edit == "forecast":
        for forecast in forecasts:
            forecast["robust_accuracy"] = stored["robust_accuracy"]
    else:
        forecasts[0]["queries"] = forecasts[1]["queries"] = stored["forecast_queries"] = 5
    (tmp_path / "out/evaluation.json").write_text(json.dumps(stored))
    assert verify(tmp_path / "out") == 1
    assert f"evaluation.json: the {edit[:4]}" in capsys.readouterr().out


def test_verify_sees_masked_gradients_that_were_edited_out(command, tmp_path):
    def masked(images):
        return torch.where(images[:, 0, :1, 0] > 0.6, linear(images), sealed(images))

    assert command(masked, "--min_robust_accuracy=0.01") == 1
    stored = evaluation(tmp_path / "out")
    assert (stored["white_box"] is None, verify(tmp_path / "out")) == (False, 0)
    edited = stored | {"gate": "passed", "cautions": []}
    (tmp_path / "out/evaluation.json").write_text(json.dumps(edited))
    assert verify(tmp_path / "out") == 1


def test_the_victims_own_predictions_give_no_gate_and_no_word_of_accuracy(
    command, tmp_path, capsys
):
    assert command(linear, "--data.labels=predicted", "--min_robust_accuracy=0.1") == 2
    assert "true labels" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
    assert command(linear, "--data.labels=predicted") == 0
    page = (tmp_path / "out/report.html").read_text().partition("Settings and versions")[0]
    for text in (capsys.readouterr().out.partition("report.html")[2], page):
        assert "keeps its own prediction on at most" in text
        assert "accuracy" not in text.lower()
        assert "correct" not in text
    assert (evaluation(tmp_path / "out")["clean_accuracy"], verify(tmp_path / "out")) == (None, 0)


@pytest.mark.parametrize("flag", ["--data.limit=12", "--data.offset=28"])
def test_a_part_of_a_sorted_set_is_refused_and_a_sample_of_it_is_not(command, capsys, flag):
    assert command(linear, flag, order=LABELS.argsort()) == 2
    assert "--data.sample 12" in capsys.readouterr().err
    assert command(linear, "--data.sample=12", order=LABELS.argsort()) == 0


def test_a_mistyped_code_is_refused(command, capsys):
    assert command(linear, "--accept=[label_only]") == 2
    assert "labels_only" in capsys.readouterr().err
