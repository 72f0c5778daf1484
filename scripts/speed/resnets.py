"""Bandits-TD on the ResNets, where the victim takes nearly all the time."""

import argparse
import time

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy, interpolate

from lightning_bandits.core.rng import Rng
from lightning_bandits.core.rows import unit
from lightning_bandits.core.scores import Model
from lightning_bandits.victims import Timm
from scripts.experiments import correct_images, data_flags, print_table
from scripts.speed.timing import best_size, rate, spread_of, time_predict


def report(options: argparse.Namespace) -> None:
    rows = []
    for name in ("resnet18.a1_in1k", "resnet50.a1_in1k"):
        classifier = Timm(name).load()
        ids, images, labels, read = correct_images(options, classifier, options.images)
        batch = best_size(classifier.model, images, (1, 2, 4, 8, 16, 32), 0.5)
        flags = ["--config=linf_td", "--cosine=false", f"--model.victim.name={name}"]
        flags += ["--data.offset=200", f"--data.limit={read}", *data_flags(options)]
        flags += [f"--model.budget={options.budget or 50}"]
        bare, tuned, untuned, plain = [], [], [], []
        for _ in range(options.rounds):
            speed, records = time_predict(flags)
            bare.append(rate(classifier.model, images, batch, 3))
            tuned.append(speed / bare[-1])
            untuned.append(time_predict([*flags, "--model.tuned=false"])[0] / bare[-1])
            if options.timed_steps:  # its fixed batch goes on until the slowest image ends
                steps = max(record["probe_queries"] for record in records) // 2
                seconds = steps * _plain_step(classifier, ids, images, labels, options.timed_steps)
                plain.append(seconds * speed / sum(record["queries"] for record in records))
        figures = [spread_of(values) if values else "" for values in (tuned, untuned, plain)]
        rows.append([name, f"{spread_of(bare, '.0f')} at batch {batch}", *figures])
    print_table(
        "victim | bare images a second | predict over that | with --model.tuned false "
        "| a plain loop's time over predict's",
        rows,
    )


@torch.no_grad()
def _plain_step(model: Model, ids: list[str], clean: Tensor, labels: Tensor, steps: int) -> float:
    """Seconds a step, with a fixed batch and four eager passes: two probes, the loss, the check."""
    rng, tiles = Rng.for_images(0, ids, clean.device), (3, *(-(-n // 6) for n in clean.shape[2:]))
    images, weights, started = clean, torch.zeros(len(clean), *tiles), time.perf_counter()

    def loss(batch: Tensor) -> Tensor:
        return cross_entropy(model(batch).double(), labels, reduction="none")

    def upsampled(latent: Tensor) -> Tensor:
        return interpolate(latent, clean.shape[2:])

    for _ in range(steps):
        noise = rng.normal(*tiles) / weights[0].numel() ** 0.5
        up, down = (
            loss(images + 0.1 * unit(upsampled(weights.tanh() + n))) for n in (noise, -noise)
        )
        weights = weights + 100 * ((up - down) / 0.1).float()[:, None, None, None] * noise
        images = images + 0.01 * upsampled(weights).sign()
        images = images.clamp(clean - 0.05, clean + 0.05).clamp(0, 1)
        loss(images)
        model(images).argmax(1)
    return (time.perf_counter() - started) / steps
