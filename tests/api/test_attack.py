"""`run_attack` on the models and tensors that users really bring."""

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
        ({"model": lambda x: logits(x).argmax(1)}, "labels, but these attacks need scores"),
        ({"model": lambda x: logits(x).argmax(1).float()}, "labels, but these attacks need scores"),
        ({"model": lambda x: torch.eye(5)[logits(x).argmax(1)]}, "one-hot rows"),
        ({"model": lambda x: logits(x).topk(3)}, "a score for every class"),
        ({"model": lambda x: x}, r"scores \[N, K\]"),
    ],
)
def test_bad_settings_and_models_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        attack(**options)


def test_uint8_images_are_converted():
    assert_same(attack(images=(IMAGES * 255).round().byte()), attack())


@pytest.mark.parametrize("head", [torch.softmax, torch.log_softmax])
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
    assert result.queries.tolist() == [1, *expected.queries[1:5].tolist(), 0]


def test_luck_on_a_randomised_model_is_not_a_success(caplog):
    def noisy(images):  # wrong one time in ten, whatever it is shown
        return torch.stack([torch.full((len(images),), 1.28), torch.randn(len(images))], 1)

    torch.manual_seed(0)
    victim = Watched(noisy)
    result = attack(victim, labels=0 * LABELS)
    assert "differently" in caplog.text
    assert "survived" in result.status
    assert not result.success.any()
    assert len(victim.seen) == result.queries.sum() + len(IMAGES) + 8


def test_a_real_success_on_a_randomised_model_costs_five_repeats_within_the_budget():
    def noisy(images):
        return logits(images) + 3e-4 * torch.randn(len(images), 5)

    torch.manual_seed(0)
    steady = attack()
    row = int(steady.success.byte().argmax())
    needed = int(steady.queries[row]) + 5
    enough = attack(noisy, budget=needed)
    assert (enough.success[row], enough.queries[row]) == (True, needed)
    assert not attack(noisy, budget=needed - 1).success[row]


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

    assert attack(tied, labels=0 * LABELS).status == ["survived"] * 6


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
