"""How fast Bandits-TD runs on ResNet-18, against the bare model and a plain loop.

Run it on a quiet machine. The plain loop takes most of the time, and --timed_steps shortens it.
"""

import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor
from torch.nn.functional import cross_entropy, interpolate

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

from lightning_bandits import load_run
from lightning_bandits.__main__ import main as run_command
from lightning_bandits.core.rng import Rng
from lightning_bandits.core.rows import unit
from lightning_bandits.core.scores import Model
from lightning_bandits.module import AttackModule
from lightning_bandits.victims import Timm
from scripts.experiments import correct_images, data_flags, parser_with_data

TIMES = {"victim": 0.0, "loop": 0.0, "passes": 0}


class Stopwatch(Callback):
    """Times the whole attack loop of `predict`, callbacks and files included, and its victim."""

    def on_predict_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        assert isinstance(pl_module, AttackModule)
        for scorer in (pl_module.engine.scorer, pl_module.auditor):
            scorer.model = self._timed(scorer.model)
        self.started = time.perf_counter()

    def on_predict_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        TIMES["loop"] = time.perf_counter() - self.started

    def _timed(self, model: Model) -> Model:
        def timed(images: Tensor) -> Any:
            started = time.perf_counter()
            scores = model(images)
            TIMES["victim"] += time.perf_counter() - started
            TIMES["passes"] += len(images)
            return scores

        return timed


def best_rate(model: Model, images: Tensor) -> tuple[float, int]:
    """Images a second at the best batch size, and that size."""
    rates = []
    for size in (1, 2, 4, 8, 16, 32):
        batch, passes = images.repeat(size, 1, 1, 1)[:size], 0
        model(batch)
        started = time.perf_counter()
        while (seconds := time.perf_counter() - started) < 2:
            passes += len(model(batch))
        rates.append((passes / seconds, size))
    return max(rates)


def plain_loop(model: Model, ids: list[str], clean: Tensor, labels: Tensor, most: int) -> int:
    """A fixed batch, and four eager passes a step: two probes, the loss, the check. Gives steps."""
    rng, tiles = Rng.for_images(0, ids, clean.device), (3, *(-(-n // 6) for n in clean.shape[2:]))
    images, weights = clean, torch.zeros(len(clean), *tiles)
    fooled = torch.zeros(len(clean), dtype=torch.bool)

    def loss(batch: Tensor) -> Tensor:
        return cross_entropy(model(batch).double(), labels, reduction="none")

    def upsampled(latent: Tensor) -> Tensor:
        return interpolate(latent, clean.shape[2:])

    for step in range(1, most + 1):
        noise = rng.normal(*tiles) / weights[0].numel() ** 0.5
        up, down = (
            loss(images + 0.1 * unit(upsampled(weights.tanh() + n))) for n in (noise, -noise)
        )
        weights = weights + 100 * ((up - down) / 0.1).float()[:, None, None, None] * noise
        images = images + 0.01 * upsampled(weights).sign()
        images = images.clamp(clean - 0.05, clean + 0.05).clamp(0, 1)
        loss(images)
        fooled |= model(images).argmax(1) != labels
        if fooled.all():
            return step
    return most


@torch.no_grad()
def main() -> None:
    parser = parser_with_data(__doc__)
    parser.add_argument("--images", type=int, default=16, help="correctly classified ones")
    parser.add_argument("--budget", type=int, default=1000)
    parser.add_argument(
        "--timed_steps",
        type=int,
        help="time only this many of the plain loop's steps, which all do the same work, and scale "
        "them to the steps of our slowest image",
    )
    options = parser.parse_args()
    classifier = Timm().load()
    ids, images, labels, read = correct_images(options, classifier, options.images)

    # These go first, since `predict` changes the allocator's settings for the process.
    bare, size = best_rate(classifier.model, images)
    started = time.perf_counter()
    rounds = plain_loop(classifier, ids, images, labels, options.timed_steps or options.budget // 2)
    round_time = (time.perf_counter() - started) / rounds

    with tempfile.TemporaryDirectory() as output:
        flags = ["predict", "--config=linf_td", "--cosine=false", "--trainer.accelerator=cpu"]
        flags += ["--data.offset=200", f"--data.limit={read}", f"--model.budget={options.budget}"]
        flags += [f"--output={output}", "--trainer.callbacks+=__main__.Stopwatch"]
        if status := run_command([*flags, *data_flags(options)]):
            sys.exit(status)
        counts = [record["probe_queries"] for record in load_run(output).records]
    bare_after, _ = best_rate(classifier.model, images)

    if options.timed_steps:
        rounds = max(counts) // 2
    plain, plain_steps, probes = rounds * round_time, rounds * len(ids), sum(counts)
    loop, passes, steps = TIMES["loop"], TIMES["passes"], probes / 2
    print(f"""
{torch.get_num_threads()} threads. Bare eager model: {bare:.1f} images/s at batch {size} \
({bare_after:.1f} with our allocator settings). Ours: {probes / loop:.1f} probes/s.
Queries a second over the bare model's images a second: {probes / loop / bare:.2f}
Share of the loop inside the victim: {TIMES["victim"] / loop:.1%}
Plain loop over ours: {plain:.0f} s / {loop:.0f} s = {plain / loop:.2f}, the product of
  finished images leaving at once: {plain_steps / steps:.2f}
  {passes / steps:.2f} passes a step in place of 4: {4 * steps / passes:.2f}
  cheaper passes: {plain / (4 * plain_steps) / (loop / passes):.2f}""")


if __name__ == "__main__":
    main()
