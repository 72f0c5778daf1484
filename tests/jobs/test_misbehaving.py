"""Whole runs against victims that are random, change or fail."""

import json
import sys

import pytest
import torch

from lightning_bandits import load_run
from lightning_bandits.__main__ import main
from lightning_bandits.runs.pictures import example_bytes
from tests import toys
from tests.commands import files, predict, records, summary, verify
from tests.toys import Faulty, Watched, net

MODEL, IMAGES = net(), toys.pictures(10)


@pytest.fixture
def run(tmp_path):
    return tmp_path / "run"


def attack_chosen(data, run, *flags, epsilon=0.05):
    chosen = "--model.victim.factory=tests.toys.chosen", f"--model.threat.epsilon={epsilon}"
    return predict(data, run, *chosen, *flags, config="linf_square")


@pytest.fixture
def attack(toy_data, run, monkeypatch):
    def attack(victim, *flags, **options):
        monkeypatch.setattr(toys, "VICTIM", victim)
        return attack_chosen(toy_data, run, *flags, **options)

    return attack


def codes(run):
    return [caution["code"] for caution in summary(run)["cautions"]]


def test_an_ordinary_run_has_no_caution_and_says_its_robust_accuracy(attack, run, capsys):
    assert attack(Faulty(MODEL)) == 0
    said = capsys.readouterr().out
    assert codes(run) == []
    assert "Caution" not in said
    assert f"Robust accuracy  {summary(run)['robust_accuracy']:.1%} (10 images)" in said


@pytest.mark.parametrize(("wrong", "seed"), [(0.02, 0), (0.02, 1), (0.3, 2)])
def test_luck_is_no_success_and_the_run_verifies(attack, run, wrong, seed, capsys):
    victim = Watched(Faulty(MODEL, wrong, seed=seed))
    assert attack(victim, epsilon=1e-6) == 0
    found = summary(run)
    assert (found["fooled"], found["misclassified"], codes(run)) == (0, 1, ["randomised"])
    assert len(victim.seen) == 10 + sum(r["queries"] for r in records(run)) + found["audit_passes"]
    assert "Caution (randomised)" in capsys.readouterr().out
    assert verify(run) == 0


def test_successes_are_judged_again_when_the_victim_proves_random_late(attack, run, caplog):
    victim = Watched(Faulty(MODEL, at=40, then=Faulty(MODEL, wrong=0.05)))
    assert attack(victim, "--model.budget=200", epsilon=0.1) == 0
    assert "are attacked again" in caplog.text
    fooled = [record for record in records(run) if record["status"] == "fooled"]
    assert len(fooled) > 3
    assert all(record["fooled_share"] > 0.5 and record["queries"] > 14 for record in fooled)
    sent = 10 + sum(record["queries"] for record in records(run)) + summary(run)["audit_passes"]
    assert len(victim.seen) == sent
    assert verify(run) == 0


def test_declaring_a_victim_random_judges_a_complete_run_again(attack, run):
    assert attack(Faulty(MODEL)) == 0
    survivors = [record for record in records(run) if record["status"] == "survived"]
    assert attack(Faulty(MODEL), "--model.randomised=true") == 0
    assert {r.get("fooled_share") for r in records(run) if r["status"] == "fooled"} == {1}
    assert all(record in records(run) for record in survivors)
    before = files(run)
    assert attack(Faulty(MODEL)) == 0
    assert files(run) == before


def test_verify_refutes_a_false_example_on_a_randomised_victim(attack, run, toy_data, capsys):
    assert attack(Faulty(MODEL, wrong=0.2), "--model.budget=200", epsilon=0.2) == 0
    assert verify(run) == 0
    id_ = next(iter(load_run(run).examples))
    clean = IMAGES[int(id_[3:])]
    (run / f"adversarial/{id_}.safetensors").write_bytes(example_bytes(clean))
    assert verify(run) == 1
    assert f"{id_}: the example fools the victim less than half" in capsys.readouterr().out


def failing(images):
    return MODEL(images) * torch.nan


@pytest.fixture(scope="module")
def expected(toy_data, tmp_path_factory):
    """The records of a victim that never changes."""
    run = tmp_path_factory.mktemp("steady")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(toys, "VICTIM", Faulty(MODEL))
        assert attack_chosen(toy_data, run) == 0
    return records(run)


@pytest.mark.parametrize(
    ("then", "words", "at", "batch_size"),
    [
        (net(seed=3), "has changed", 90, 3),
        (net(seed=3), "has changed", 71, 1),
        (net(seed=3), "has changed", 72, 1),
        (lambda x: 0 * MODEL(x), "has changed", 72, 1),
        (failing, "NaN", 90, 3),
        (failing, "NaN", 71, 1),
        (lambda x: MODEL(x)[:, :4], "now returns 4", 90, 3),
        (lambda x: sys.exit(0), "SystemExit", 90, 3),
    ],
)
def test_nothing_from_after_a_change_is_kept_and_the_run_resumes(
    attack, run, expected, capsys, then, words, at, batch_size
):
    assert attack(Faulty(MODEL, at=at, then=then), f"--data.batch_size={batch_size}") == 3
    assert words in capsys.readouterr().err
    assert 0 < len(records(run)) < 10
    assert all(record in expected for record in records(run))
    assert attack(Faulty(MODEL)) == 0
    assert records(run) == expected


def test_a_long_attack_looks_at_the_victim_before_any_image_ends(attack):
    victim = Faulty(MODEL, at=50, then=lambda x: 2 * MODEL(x))
    assert attack(victim, "--model.budget=100000", epsilon=1e-6) == 3
    assert victim.calls < 800  # 500 steps, and the experiment that rules out a history


def test_errors_leave_a_range_open_and_are_tried_again(attack, run, toy_data, tmp_path, capsys):
    good = IMAGES[:2]

    def picky(images):
        near = ((images[:, None] - good).abs().flatten(2).amax(2) < 0.1).any(1)
        return MODEL(images).masked_fill(~near[:, None], torch.nan)

    assert attack(Faulty(picky), epsilon=1e-4) == 0
    assert codes(run) == ["errors"]
    assert summary(run)["robust_accuracy_range"] == [0.1, 0.9]
    assert "Robust accuracy  10.0% to 90.0% (10 images" in capsys.readouterr().out
    assert main(["report", str(run), f"--output={tmp_path}/r.html"]) == 0
    assert "Robust accuracy 10.0% to 90.0%" in capsys.readouterr().out
    assert "10.0% to 90.0%" in (tmp_path / "r.html").read_text()
    assert attack(Faulty(MODEL), epsilon=1e-4) == 0
    assert (summary(run)["errors"], codes(run)) == (0, [])


def test_cautions_reach_every_form_of_report_and_cannot_be_edited_out(
    attack, run, tmp_path, capsys
):
    assert attack(Faulty(MODEL, wrong=0.2), "--model.target=least_likely") == 0
    said = capsys.readouterr().out
    assert "targeted at the least likely" in said
    assert "Robust accuracy" not in said
    assert codes(run) == ["randomised", "targeted"]
    assert "robust_accuracy" not in summary(run)
    report = ["report", str(run), f"--output={tmp_path}/out/r.html"]
    assert main(report) == 0
    texts = [path.read_text() for path in (tmp_path / "out").iterdir() if path.suffix != ".pdf"]
    forms = [capsys.readouterr().out, *texts]
    assert len(forms) == 5
    for text in forms:
        assert "The victim is randomised" in text
        assert "The attack was targeted" in text
        assert "Robust accuracy" not in text
    (run / "summary.json").write_text(json.dumps(summary(run) | {"cautions": []}))
    assert (main(report), verify(run)) == (2, 1)


@pytest.mark.parametrize(
    "error",
    [
        RuntimeError("CUDA error: out of memory"),
        RuntimeError("[ONNXRuntimeError] : 6 : Failed to allocate memory for requested buffer"),
        MemoryError(),
    ],
)
@pytest.mark.parametrize("place", ["victim", "method", "surrogate"])
def test_running_out_of_memory_shrinks_the_pass_or_names_the_fix(
    attack, monkeypatch, capsys, error, place
):
    def cramped(images):
        if len(images) > 2:
            raise error
        return MODEL(images.double())

    if place == "victim":
        assert attack(cramped) == 0
        return
    flags = []
    if place == "method":
        monkeypatch.setattr("lightning_bandits.Square.step", lambda _, s, *rest: cramped(IMAGES))
    else:
        monkeypatch.setattr(toys, "cramped", lambda: cramped, raising=False)
        surrogate = "{class_path: Factory, init_args: {factory: tests.toys.cramped, size: 16}}"
        flags = ["--model.method=Surrogate", f"--model.method.surrogates=[{surrogate}]"]
    status, remedy = (2, "Lower --data.batch_size") if place == "method" else (0, "2 images a pass")
    assert attack(Faulty(MODEL), *flags) == status
    assert remedy in capsys.readouterr().err
