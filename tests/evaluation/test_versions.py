"""The paired comparison of two versions, and the gate on it."""

import shutil

import numpy as np
import pytest
import torch

import lightning_bandits as lb
from lightning_bandits.__main__ import main
from lightning_bandits.defences import LabelsOnly
from lightning_bandits.runs.intervals import paired_difference
from tests import leads
from tests.commands import REPO, files
from tests.leads import Version, by_command, fooled, in_python

pytestmark = pytest.mark.usefixtures("undrawn")


@pytest.fixture(scope="module")
def first():
    return in_python()


def test_the_interval_covers_the_true_change_and_has_a_width_if_nothing_changed():
    chance = np.random.default_rng(0)
    for shares in ([0.02, 0.1, 0.88], [0, 0.02, 0.98], [0.3, 0.3, 0.4]):
        found = [paired_difference(*draw[:2], 100) for draw in chance.multinomial(100, shares, 400)]
        assert np.mean([low <= shares[0] - shares[1] <= high for _, low, high in found]) > 0.93
    assert paired_difference(0, 0, 100) == pytest.approx((0, -0.0272, 0.0272), abs=1e-4)


@pytest.mark.parametrize(
    ("slope", "settings", "gate"),
    [
        (2.0, {"tolerance": 0.9}, "failed"),
        (0.2, {"tolerance": 0.1}, "inconclusive"),
        (0.2, {"tolerance": 0.15}, "passed"),
        (1e-3, {}, "inconclusive"),  # no image changed, but there are too few to tell
        (0.0, {}, "passed"),
        (0.0, {"min_robust_accuracy": 0.9}, "failed"),
    ],
)
def test_the_gate_follows_the_true_change(first, slope, settings, gate):
    found = in_python(slope, baseline=first, **settings)
    lost = len(fooled(slope)) - len(fooled())
    assert (found.gate, found.baseline["lost"], found.baseline["gained"]) == (gate, lost, 0)
    assert found.baseline["difference"] == pytest.approx(-lost / leads.COUNT)


def test_a_better_version_passes():
    assert in_python(baseline=in_python(2.0, budget=2)).gate == "passed"


def test_a_caution_stops_the_gate_only_if_the_new_version_alone_has_it():
    settings = {"sealed": True, "tolerance": 0.5}
    plain, hidden = in_python(**settings), in_python(defences=[LabelsOnly()], **settings)
    again = {"defences": [LabelsOnly()], **settings}
    found = in_python(1e-3, baseline=plain, **again)
    assert (found.gate, "labels_only" in found.gate_reason) == ("inconclusive", True)
    assert in_python(1e-3, baseline=plain, accept=["labels_only"], **again).gate == "passed"
    assert in_python(1e-3, baseline=hidden, **again).gate == "passed"


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"budget": 20}, "weaker.*20 in place of 30"),
        ({"white_box": False}, "weaker.*no white-box stage"),
        ({"sealed": True}, "weaker.*no white-box stage"),
        ({"threat": lb.Linf(0.01)}, "the threats differ"),
        ({"threat": lb.L2(leads.EPSILON)}, "the threats differ"),
        ({"sample": 30}, "30 against 40"),
    ],
)
def test_an_unfair_comparison_is_refused_before_any_attack(first, settings, message):
    model = Version(sealed=settings.pop("sealed", False))
    with pytest.raises(ValueError, match=message):
        in_python(model=model, baseline=first, **settings)
    assert model.passes < 100


def test_other_pixels_or_labels_under_the_same_ids_are_refused(first):
    images, labels, threat = leads.IMAGES.clone(), leads.LABELS.clone(), lb.Linf(leads.EPSILON)
    images[7, 2, 0, 0] += 1 / 255
    labels[-1] = 1 - labels[-1]
    with pytest.raises(ValueError, match="07 has other pixels"):
        lb.evaluate(Version(), images, leads.LABELS, threat, baseline=first)
    with pytest.raises(ValueError, match="39 has the label"):
        lb.evaluate(Version(), leads.IMAGES, labels, threat, baseline=first)


def test_an_attack_without_the_baselines_guides_is_refused():
    guided = in_python(budget=2, white_box=False, surrogates=[Version(0.5)])
    with pytest.raises(ValueError, match="no guides"):
        in_python(budget=2, baseline=guided)


def test_images_that_only_the_new_version_fails_on_leave_the_gate_open(first):
    def broken(images):
        scores = Version()(images)
        return scores.masked_fill(scores.abs() > 7 * torch.pi * 36.5 / 255, torch.nan)

    found = in_python(model=broken, baseline=first, tolerance=0.1)
    assert (found.errors > 0, found.baseline["lost"], found.gate) == (True, 0, "inconclusive")


def test_folders_that_are_no_complete_evaluation_get_a_clear_answer(
    lead_data, first_version, evaluated, unbroken, tmp_path, capsys
):
    (shutil.copytree(first_version, tmp_path / "cut") / "evaluation.json").unlink()
    cases = {
        tmp_path / "missing": "does not exist",
        tmp_path / "cut": "is not complete",
        unbroken: "of a single run",
    }
    for folder, message in cases.items():
        statuses = [
            by_command(lead_data, tmp_path / "out", f"--baseline={folder}"),
            by_command(lead_data, tmp_path / "out", f"--replay={folder}"),
            main(["report", str(first_version), str(folder), f"--output={tmp_path}/page.html"]),
            main(["export", str(folder), f"--output={tmp_path}/examples.npz"]),
        ]
        assert (statuses, capsys.readouterr().err.count(message)) == ([2] * 4, 4)
    assert by_command(lead_data, first_version, f"--baseline={first_version}") == 2
    assert by_command(lead_data, tmp_path / "out", f"--replay={evaluated}") == 2
    assert "which is of other images" in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["cut"]


def test_a_released_evaluation_is_compared_and_exported_as_it_lies(tmp_path):
    old = shutil.copytree(REPO / "tests/runs/released/evaluation", tmp_path / "old")
    before, result = files(old), lb.load_evaluation(old)
    assert main(["report", str(old), str(old), f"--output={tmp_path}/page.html"]) == 0
    assert main(["export", str(old), f"--output={tmp_path}/examples.npz"]) == 0
    assert len(np.load(tmp_path / "examples.npz")["ids"]) == result.success.sum() > 0
    assert files(old) == before


@pytest.mark.parametrize("more", [{"smallest_epsilon": True}, {"replay": "of another"}])
def test_a_baselines_replay_hides_no_loss(first, more):
    settings = {"sealed": True, "white_box": False, "budget": 12}
    more = {"replay": in_python(**settings)} if "replay" in more else more
    plain = in_python(**settings, **more)
    replayed = in_python(**settings, **more | {"replay": first})
    assert replayed.robust_accuracy < plain.robust_accuracy
    assert replayed.replay["only_replayed"] > 0
    found = in_python(baseline=replayed, **settings, **more)
    assert (found.baseline["gained"], found.baseline["left_out"]) == (0, ["replay"])
    assert "without its replay" in repr(found)


@pytest.mark.parametrize("white_box", [None, False])
def test_the_same_weights_behind_other_code_are_another_version(white_box):
    class Rounded(Version):
        def forward(self, images):
            return super().forward(images + (images.mul(255).round() / 255 - images).detach())

    settings = {"threat": lb.Linf(0.49 / 255), "white_box": white_box, "budget": 200}
    baseline = in_python(model=Rounded(2.0), **settings)
    found = in_python(2.0, baseline=baseline, **settings)
    assert (found.baseline["lost"], found.gate) == (1, "inconclusive")
    assert "same seed" not in found.gate_reason
    reseeded = in_python(2.0, baseline=baseline, seed=1, **settings)
    assert reseeded.gate == "inconclusive"
    assert "same seed" in reseeded.gate_reason
    assert in_python(2.0, baseline=found, seed=1, **settings).gate == "passed"
