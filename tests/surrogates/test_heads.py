import pytest
import torch

from lightning_bandits.core.answers.feedback import FLOOR, filled_in
from lightning_bandits.core.rows import cosine
from lightning_bandits.surrogates.heads import Head, are_twins, have_same_classes


def normal(*shape, seed=0):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


LOGITS, TRUE = normal(200, 30), normal(30, 4, seed=1)
TRUE = TRUE - TRUE.mean(0)
MARGIN = torch.tensor([[1.0, -1, 0, 0]])


def shown(scores, count):
    top = scores.log_softmax(1).topk(count)
    return filled_in(torch.full_like(scores, FLOOR).scatter(1, top.indices, top.values))


def agreement(scores):
    head = Head.fit(LOGITS[: len(scores)], scores)
    return float(cosine(head.pull_back(MARGIN), MARGIN.double() @ TRUE.T))


def test_a_head_finds_the_victims_margin_and_less_well_from_labels_or_six_images():
    scores = LOGITS @ TRUE
    assert agreement(scores) > 0.98
    assert agreement(scores) > agreement(shown(scores, 1)) > 0.7
    assert agreement(scores) > agreement(scores[:6]) > 0


def test_a_head_ignores_an_offset_of_either_models_logits():
    scores = LOGITS @ TRUE
    shifted = Head.fit(LOGITS + normal(200, 1), scores + 50 * normal(200, 1, seed=2))
    torch.testing.assert_close(
        shifted.pull_back(MARGIN), Head.fit(LOGITS, scores).pull_back(MARGIN)
    )


@pytest.mark.parametrize("count", [30, 5, 1])
def test_as_many_classes_in_another_order_are_other_classes(count):
    scores = shown(LOGITS + 0.3 * normal(200, 30, seed=3), count)
    assert have_same_classes(LOGITS, scores)
    assert not have_same_classes(LOGITS.roll(1, 1), scores)
    assert not have_same_classes(LOGITS[:, :7], scores)


@pytest.mark.parametrize("count", [30, 5])
def test_a_twin_is_known_by_its_shown_scores_at_any_temperature(count):
    assert are_twins(LOGITS[:16], shown(LOGITS[:16] / 3 + 1, count))
    assert not are_twins(LOGITS[:16], shown(LOGITS[:16] + 0.4 * normal(16, 30, seed=3), count))


def test_labels_or_a_few_scores_make_no_twin():
    assert not are_twins(LOGITS, shown(LOGITS, 1))
    assert not are_twins(LOGITS[:1], shown(LOGITS[:1], 3))
