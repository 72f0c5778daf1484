"""Attacks under a Trainer, as a user's program does. Run as a module, it does so on two ranks."""

import json
import sys
from pathlib import Path

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.loggers import CSVLogger
from torch.utils.data import DataLoader, DistributedSampler, IterableDataset, TensorDataset

import lightning_bandits as lb
from lightning_bandits import callbacks
from lightning_bandits.victims import Factory
from tests.toys import SIDE, net, pictures, predictions

BUDGET = 60
IMAGES = pictures(11)
LABELS = predictions(net(), IMAGES)
LABELS[1] = (LABELS[1] + 1) % 5
DATASET = TensorDataset(IMAGES, LABELS)


class Stream(IterableDataset):
    def __init__(self, rows=slice(None)):
        self.rows = rows

    def __iter__(self):
        return zip(IMAGES[self.rows], LABELS[self.rows], strict=True)


def attack(victim=None, method=None, **settings):
    return lb.AttackModule(victim or net(), method or lb.Bandits(), lb.Linf(), BUDGET, **settings)


def guided():
    return lb.Surrogate([net(classes=12)])


def factory():
    return Factory("tests.toys.net", size=SIDE)


def folder_data(data, **settings):
    return lb.ImageNetDataModule(data / "images", data / "labels.txt", **settings)


def trainer(**settings):
    return Trainer(
        **{"accelerator": "cpu", "logger": False, "enable_progress_bar": False} | settings
    )


def outcomes(module, data, **settings):
    return [outcome for batch in trainer(**settings).predict(module, data) for outcome in batch]


def brief(found):
    return sorted([outcome.id, outcome.status, outcome.queries] for outcome in found)


def expected(rows=slice(None), method=None, **settings):
    """What `run_attack` makes of the same images, in the form of `brief`."""
    arguments = net(), IMAGES[rows], LABELS[rows], method or lb.Bandits(), lb.Linf(), BUDGET
    result = lb.run_attack(*arguments, **settings)
    pairs = enumerate(zip(result.status, result.queries.tolist(), strict=True))
    return sorted([str(row), status, queries] for row, (status, queries) in pairs)


def on_two_ranks(data, output):
    torch.set_num_threads(1)
    rank = trainer(devices=2).strategy.cluster_environment.local_rank()
    cases = {
        "datamodule": (folder_data(data), {}),
        "one_image": (folder_data(data, limit=1), {}),
        "loader": (DataLoader(DATASET, 2), {}),
        "padded": (DataLoader(DATASET, 2, sampler=DistributedSampler(DATASET, 2, rank)), {}),
        "unshared": (DataLoader(DATASET, 2), {"use_distributed_sampler": False}),
        "same_stream": (DataLoader(Stream(), 3), {}),
        "own_streams": (DataLoader(Stream(slice(rank, None, 2)), 3), {}),
        "empty_rank_0": (DataLoader(Stream(slice(3 * rank)), 3), {}),
        "shuffled": (DataLoader(DATASET, 2, shuffle=True), {}),
    }
    found = {}
    for name, (images, settings) in cases.items():
        watchers = [callbacks.RunFolder(output / name), callbacks.LossTrajectories()]
        watchers += [callbacks.GradientCosine(), callbacks.TensorBoardDashboard()]
        settings |= {"logger": CSVLogger(output / "logs", name, 0), "callbacks": watchers}
        try:
            module = attack(factory())
            found[name] = brief(outcomes(module, images, devices=2, **settings))
        except ValueError as error:
            found[name] = str(error)
    found["bare"] = brief(outcomes(attack(), DataLoader(DATASET, 4), devices=2))
    for name in ("loader", "same_stream"):
        found[f"guided_{name}"] = brief(outcomes(attack(None, guided()), cases[name][0], devices=2))
    (output / f"rank{rank}.json").write_text(json.dumps(found))


if __name__ == "__main__":
    on_two_ranks(*map(Path, sys.argv[1:]))
