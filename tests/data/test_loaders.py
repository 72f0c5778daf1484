"""A user's own DataLoader, on one rank and on two."""

import json

import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset, default_collate

from lightning_bandits import load_run
from lightning_bandits.__main__ import main
from tests.commands import logged
from tests.processes import finish, start
from tests.trainers import (
    DATASET,
    IMAGES,
    LABELS,
    Stream,
    attack,
    brief,
    expected,
    factory,
    folder_data,
    guided,
    outcomes,
)


class Boastful(Stream):
    def __len__(self):
        return 100


@pytest.mark.parametrize(
    "loader",
    [
        DataLoader(DATASET, 1),
        DataLoader(DATASET, 4, drop_last=True),
        DataLoader(DATASET, 4, shuffle=True),
        DataLoader(DATASET, 4, sampler=[*range(11), 3, 3]),
        DataLoader(DATASET, 4, num_workers=1),
        DataLoader(TensorDataset((IMAGES * 255).round().byte(), LABELS.int(), LABELS), 5),
        DataLoader([{"pixel_values": image, "label": label} for image, label in DATASET], 4),
        DataLoader([(IMAGES[:6], LABELS[:6]), (IMAGES[6:], LABELS[6:])], batch_size=None),
        DataLoader(Stream(), 4),
        DataLoader(Boastful(), 4),
    ],
)
def test_each_image_is_attacked_once_under_its_position(loader):
    assert brief(outcomes(attack(batch_size=5), loader)) == expected()


@pytest.mark.parametrize(("limit", "images"), [(2, 8), (3, 11), (50, 11)])
def test_a_stream_of_unknown_length_ends_at_its_limit_or_before(limit, images):
    found = outcomes(attack(), DataLoader(Stream(), 4), limit_predict_batches=limit)
    assert brief(found) == expected(slice(images))


def test_a_third_part_holds_the_targets():
    targets = (LABELS + 2) % 5
    found = outcomes(attack(target="file"), DataLoader(TensorDataset(IMAGES, LABELS, targets), 4))
    assert brief(found) == expected(targets=targets)
    assert {int(o.id): o.target for o in found} == dict(enumerate(targets.tolist()))


@pytest.mark.parametrize(
    ("loader", "words"),
    [
        (DataLoader(IMAGES, 4), r"must be \(images, labels\)"),
        (DataLoader(TensorDataset(IMAGES), 4), r"must be \(images, labels\)"),
        (DataLoader([{"x": IMAGES[0], "y": 0}]), r"keys \['x', 'y'\].*image, label"),
        (DataLoader(TensorDataset(IMAGES * 4 - 2, LABELS), 4), "normalise inside the model"),
        (DataLoader(TensorDataset(IMAGES, LABELS + 5), 4), "victim's 5 classes"),
        (DataLoader(TensorDataset(IMAGES, 1 - torch.eye(5)[LABELS]), 4), "one class index"),
        (DataLoader(DATASET, 4, collate_fn=lambda items: default_collate(items[1:])), "Subset"),
    ],
)
def test_a_bad_batch_is_refused_with_the_fix(loader, words):
    with pytest.raises(ValueError, match=words):
        outcomes(attack(), loader)


@pytest.fixture(scope="module")
def two_ranks(toy_data, tmp_path_factory):
    output = tmp_path_factory.mktemp("ranks")
    status, said = finish(start([str(toy_data), str(output)], "tests.trainers"))
    assert status == 0, said
    return output, [json.loads((output / f"rank{rank}.json").read_text()) for rank in (0, 1)]


@pytest.mark.parametrize(
    "case", ["bare", "loader", "padded", "unshared", "same_stream", "own_streams"]
)
def test_two_ranks_share_a_loaders_images(two_ranks, case):
    first, second = (rank[case] for rank in two_ranks[1])
    assert min(len(first), len(second)) >= 3
    assert sorted(first + second) == expected()


@pytest.mark.parametrize("case", ["guided_loader", "guided_same_stream"])
def test_two_ranks_fit_the_head_that_one_does(two_ranks, case):
    first, second = (rank[case] for rank in two_ranks[1])
    assert sorted(first + second) == expected(method=guided())


@pytest.mark.parametrize(("case", "limit"), [("datamodule", None), ("one_image", 1)])
def test_two_ranks_share_the_datamodules_images_and_their_folder_verifies(
    two_ranks, toy_data, case, limit
):
    output, (first, second) = two_ranks
    alone = outcomes(attack(factory()), folder_data(toy_data, limit=limit))
    assert sorted(first[case] + second[case]) == brief(alone)
    assert main(["verify", str(output / case), "--allow_import"]) == 0


@pytest.mark.parametrize(
    ("case", "images"), [("padded", 11), ("one_image", 1), ("empty_rank_0", 3)]
)
def test_the_figures_curves_and_folder_hold_both_ranks(two_ranks, case, images):
    run, log = load_run(two_ranks[0] / case), logged(two_ranks[0] / "logs" / case)
    assert len(run.records) == log["images"][0][1] == log["live/images_done"][-1][1] == images
    assert log["cost"][0][1] == run.summary["cost"]
    assert (
        log["success/rate"][-1][1] == log["live/share_fooled"][-1][1] == run.summary["success_rate"]
    )
    starts = [run.curve(r["id"])["loss"][0][1] for r in run.records if r["queries"]]
    assert log["loss/mean"][0] == (0, pytest.approx(sum(starts) / len(starts)))


def test_two_ranks_refuse_a_loader_that_shuffles(two_ranks):
    assert all("shuffle=False" in rank["shuffled"] for rank in two_ranks[1])
