"""`run_attack` on the models and tensors that users really bring."""

import pickle
import subprocess
import sys

import pytest
import torch

import lightning_bandits as lb
from lightning_bandits import run_attack
from tests.toys import Watched, net, pictures, predictions

IMAGES = pictures()
MODEL = net()
LABELS = predictions(MODEL, IMAGES)


def logits(images):
    return MODEL(images.double())


def attack(model=MODEL, images=IMAGES, labels=LABELS, method=None, budget=60, **options):
    threat = options.pop("threat", lb.Linf())
    return run_attack(model, images, labels, method or lb.Square(), threat, budget, **options)


def assert_same(result, other):
    assert result.success.any()
    assert torch.equal(result.queries, other.queries)
    torch.testing.assert_close(result.adversarial, other.adversarial)


@pytest.mark.parametrize(
    ("images", "message"),
    [
        ((IMAGES - 0.5) / 0.25, r"span \[-2, 2\].*normalised"),
        (IMAGES * 255, r"span \[0, 255\].*Divide them by 255"),
        (IMAGES.permute(0, 2, 3, 1), r"\[6, 16, 16, 3\].*channels last"),
        (IMAGES[0], r"image\[None\]"),
        (IMAGES / 0 * 0, "NaN"),
        (IMAGES.long(), "int64"),
    ],
)
def test_bad_images_are_refused_with_what_was_seen(images, message):
    with pytest.raises(ValueError, match=message):
        attack(images=images)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"labels": LABELS[:3]}, "each of the 6 images"),
        ({"labels": LABELS + 5}, "victim's 5 classes"),
        ({"labels": LABELS - 9}, "0 or more"),
        ({"targets": 5}, "victim's 5 classes"),
        ({"targets": "file"}, "random, least_likely"),
        ({"budget": 0}, "budget"),
        ({"batch_size": 0}, "batch_size"),
        ({"count": "some"}, "all, probes"),
        ({"method": lb.Square}, "an attack such as"),
        ({"model": "resnet18"}, "callable"),
        ({"model": lambda x: logits(x).argmax(1)}, "labels, but .* need scores. Use Auto"),
        ({"model": lambda x: logits(x).argmax(1).float()}, "labels, but .* need scores"),
        ({"model": lambda x: torch.eye(5)[logits(x).argmax(1)]}, "one-hot rows"),
        ({"model": lambda x: logits(x).softmax(1).topk(3).values}, "sorted.*class indices"),
        ({"model": lambda x: x}, r"scores \[N, K\]"),
    ],
)
def test_bad_settings_and_models_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        attack(**options)


def test_uint8_images_are_converted():
    assert_same(attack(images=(IMAGES * 255).round().byte()), attack())


@pytest.mark.parametrize(
    "head", [torch.softmax, torch.log_softmax, lambda z, axis: 100 * z.softmax(axis)]
)
@pytest.mark.parametrize("method", [lb.Square(), lb.NES(pairs=5)])
def test_probabilities_give_the_results_of_their_logits(head, method):
    assert_same(attack(lambda x: head(logits(x), 1), method=method), attack(method=method))


@pytest.mark.parametrize("head", [lambda z: z, torch.sigmoid, lambda z: z[:, None]])
def test_one_output_is_two_classes(head):
    labels = predictions(lambda x: logits(x)[:, :2], IMAGES)
    binary = attack(lambda x: head(logits(x)[:, 1] - logits(x)[:, 0]), labels=labels)
    assert_same(binary, attack(lambda x: logits(x)[:, :2], labels=labels))


def test_nan_is_an_error_for_that_image_alone_and_never_a_success():
    def victim(images):
        distance = (images[:, None] - IMAGES).abs().flatten(2).amax(2)
        broken = (distance[:, 5] == 0) | ((distance[:, 0] > 0) & (distance[:, 0] < 0.1))
        return logits(images).masked_fill(broken[:, None], torch.nan)

    result, expected = attack(victim), attack()
    assert result.status == ["error", *expected.status[1:5], "error"]
    assert result.queries.tolist() == [20, *expected.queries[1:5].tolist(), 0]


def test_a_model_that_works_in_place_spoils_nothing():
    assert_same(attack(lambda x: logits(x.mul_(2) / 2)), attack())


def test_no_images_and_only_misclassified_images_complete():
    assert attack(images=IMAGES[:0], labels=LABELS[:0]).queries.shape == (0,)
    assert attack(labels=(LABELS + 1) % 5).status == ["misclassified"] * 6


def test_the_seed_sets_the_draws():
    assert_same(attack(seed=1), attack(seed=1))
    assert not torch.equal(attack(seed=1).adversarial, attack(seed=2).adversarial)


def test_an_image_whose_label_is_the_target_is_an_error():
    result = attack(targets=int(LABELS[0]))
    assert [status == "error" for status in result.status] == (LABELS[0] == LABELS).tolist()


def test_a_tie_is_not_a_success():
    def tied(images):
        changed = (images[:, None] != IMAGES).flatten(2).any(2).all(1)
        return torch.stack([torch.full((len(images),), 2.0), 2.0 * changed], 1)

    result = attack(tied, labels=0 * LABELS)
    assert result.status == ["survived"] * 6
    assert "tied" in [caution["code"] for caution in result.cautions]


def test_it_works_under_inference_mode():
    with torch.inference_mode():
        assert attack(method=lb.PGD()).success.any()
        assert attack(method=lb.GFCS([MODEL]), threat=lb.L2(1)).success.any()


def test_the_core_imports_no_lightning():
    code = (
        "import sys, lightning_bandits as lb; lb.run_attack, lb.Bandits, lb.GFCS; "
        "assert not {'lightning', 'timm'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize("wrap", [lambda z: (z, z[:, :2]), lambda z: {"logits": z}, list])
def test_scores_are_found_in_their_container_as_for_any_victim(wrap):
    assert_same(attack(lambda x: wrap(logits(x))), attack())


def test_the_result_unpacks_into_four_and_keeps_its_attributes_when_pickled():
    adversarial, success, _, status = result = attack()
    assert (adversarial.shape, len(success), len(status)) == (IMAGES.shape, 6, 6)
    assert pickle.loads(pickle.dumps(result)).audit_passes == result.audit_passes > 0


@pytest.mark.parametrize("batch_size", [1, 4, None])
@pytest.mark.parametrize("count", ["all", "probes"])
def test_an_outside_counter_adds_up(batch_size, count):
    victim, method = Watched(MODEL), lb.Bandits() if count == "probes" else lb.Square()
    result = attack(victim, method=method, threat=lb.Linf(0.5), batch_size=batch_size, count=count)
    assert len(victim.seen) == len(IMAGES) + result.queries.sum() + result.audit_passes
    assert count == "probes" or (result.success.all() and result.audit_passes == 16 + 2 * 6)


def test_sigmoids_near_1_give_the_results_of_their_logits():
    assert_same(attack(lambda x: (logits(x) + 12).sigmoid()), attack())


@pytest.mark.parametrize(
    ("head", "code"),
    [
        (lambda z: (30 * z).float().sigmoid(), "saturated"),
        (lambda z: (40 * z).softmax(1).half(), "saturated"),
        (lambda z: (z + 100).float().sigmoid() - 0.5 * (z < z.median(1, True)[0]), "tied"),
        (lambda z: 3.0 * (z == z.amax(1, True)), "motionless"),
    ],
)
def test_scores_that_hide_progress_get_a_caution(head, code, caplog):
    result = attack(lambda x: head(logits(x)), threat=lb.Linf(0.01))
    (caution,) = (caution for caution in result.cautions if caution["code"] == code)
    assert caution["text"] in caplog.text


@pytest.mark.parametrize("method", [lb.NES(pairs=5), lb.Bandits(), lb.FiniteDifferences(tile=8)])
def test_a_model_that_fails_outside_the_pixel_range_names_the_setting_that_helps(method):
    def gamma(images):
        return logits(images**0.9 + (1 - images) ** 0.9 * 0)

    labels = predictions(gamma, IMAGES)
    with pytest.raises(ValueError, match=r"outside \[0, 1\].*clip_probes"):
        attack(gamma, labels=labels, method=method)
    result = attack(gamma, labels=labels, method=method, clip_probes=True)
    assert result.success.any()
    assert "error" not in result.status
    assert not result.cautions


def test_a_method_that_declares_no_least_budget_is_refused_once_it_can_send_nothing():
    class Undeclared(lb.NES):
        def least_budget(self, count):
            return 1

    with pytest.raises(ValueError, match="least budget that works is 3"):
        attack(method=Undeclared(), budget=2)
