"""`run_attack`: the engine as one function call, with no Trainer and no files."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_bandits.api.inputs import as_classes, as_images, as_scoring, require_8_bit_neighbours
from lightning_bandits.api.sizing import batch_size_for
from lightning_bandits.core.engine import Engine
from lightning_bandits.core.isolation import (
    evaluating,
    full_float32,
    ordinary_tensors,
)
from lightning_bandits.core.method import Method, require_precision, settle
from lightning_bandits.core.outcomes import Outcome, Status
from lightning_bandits.core.rules import Count, PixelKind
from lightning_bandits.core.scores import Model, Outputs, Scorer
from lightning_bandits.core.settings import require_choice, require_count
from lightning_bandits.core.targets import TargetRule
from lightning_bandits.core.threats import Threat


class AttackResult(NamedTuple):
    adversarial: Tensor  # like the images; the clean image where there is no success
    success: Tensor  # bool [N]; False for an image that was misclassified to begin with
    queries: Tensor  # int [N], as `count` says; 0 where the attack did not start
    status: list[Status]


def run_attack(
    model: Model,
    images: Tensor,
    labels: Tensor,
    method: Method,
    threat: Threat,
    budget: int = 10_000,
    seed: int = 0,
    *,
    count: Count = "all",
    pixels: PixelKind = "float",
    targets: Tensor | int | TargetRule | None = None,
    batch_size: int | None = None,
    outputs: Outputs = "auto",
) -> AttackResult:
    """Attacks each image that `model` classifies correctly.

    The model, the tensors, torch's global generators and its settings are left as they were.

    Args:
        model: Any callable from float images [N, C, H, W] in [0, 1] to scores [N, K].
        images: In [0, 1], or uint8. An image's id, which seeds its attack, is its row.
        labels: Class indices [N].
        method: The attack, such as `Texture()`.
        threat: Where it may move, such as `Linf(0.05)`.
        budget: Most queries for one image.
        seed: Seeds the attack.
        count: `all` counts every image sent; `probes` leaves success checks free.
        pixels: With `uint8`, every query is an 8-bit image inside the threat.
        targets: For a targeted attack: classes [N], one class, `random` or `least_likely`.
        batch_size: Images in flight. Unset: chosen from the sizes of the images and the model.
        outputs: Whether the model returns logits or probabilities. `auto` detects it.

    Raises:
        ValueError: On bad input, with the cause and the fix.
    """
    method, rules = settle(method, threat, budget, count, pixels, targets is not None)
    require_count(batch_size=batch_size)
    images = as_images(images)
    labels = as_classes(labels, len(images), "labels")
    if isinstance(targets, str):
        require_choice("targets", targets, ("random", "least_likely"))
    elif targets is not None:
        targets = as_classes(
            [targets] * len(images) if isinstance(targets, int) else targets, len(images), "targets"
        )
    forward, device, dtype = as_scoring(model, images)
    require_precision(method, dtype)
    size = batch_size or batch_size_for(model, method, images[:0].to(device))
    scorer = Scorer(forward, outputs)
    engine = Engine(scorer, method, rules, seed, size)

    def outcomes() -> Iterator[Outcome]:
        for start in range(0, len(images), size):
            rows = slice(start, start + size)
            clean = images[rows].to(device).contiguous()
            if rules.uint8:
                require_8_bit_neighbours(clean, rules.threat)
            if start == 0:
                scorer.inspect(images[:4].to(device))
            aims = targets[rows].to(device) if isinstance(targets, Tensor) else targets
            ids = [str(row) for row in range(len(images))[rows]]
            yield from engine.feed(ids, clean, labels[rows].to(device), aims)
        yield from engine.drain()

    queries = [0] * len(images)
    status: list[Status] = ["error"] * len(images)
    generators = torch.random.fork_rng([device] if device.type == "cuda" else [])
    with generators, evaluating(model), full_float32(), ordinary_tensors():
        adversarial = images.clone()
        for outcome in outcomes():
            row = int(outcome.id)
            status[row] = outcome.status
            queries[row] = outcome.queries if count == "all" else outcome.probe_queries
            if outcome.example is not None:
                adversarial[row] = outcome.example
    success = [entry == "fooled" for entry in status]
    return AttackResult(
        adversarial,
        torch.tensor(success, dtype=torch.bool, device=images.device),
        torch.tensor(queries, dtype=torch.long, device=images.device),
        status,
    )
