"""`run_attack`: the engine as one function call, with no Trainer and no files."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_bandits.api.in_memory import Gathering
from lightning_bandits.core.answers.defence import Defence
from lightning_bandits.core.answers.readings import Outputs
from lightning_bandits.core.answers.scorer import Model
from lightning_bandits.core.judge.cautions import Caution, warn_of
from lightning_bandits.core.method import Method
from lightning_bandits.core.outcomes import Status
from lightning_bandits.core.rules import Count, PixelKind
from lightning_bandits.core.settings import require_choice
from lightning_bandits.core.targets import TargetRule
from lightning_bandits.core.threats import Threat
from lightning_bandits.core.unions import AbstainBy
from lightning_bandits.data.stream import Stream
from lightning_bandits.data.tensors import as_classes, as_images
from lightning_bandits.runs.records import counted
from lightning_bandits.runs.totals import Totals
from lightning_bandits.session import Session
from lightning_bandits.settings import Attack, Conditions
from lightning_bandits.surrogates.ensemble import names_in


class _Results(NamedTuple):
    adversarial: Tensor  # like the images; the clean image where there is no success
    success: Tensor  # bool [N]; False for an image that was misclassified to begin with
    queries: Tensor  # int [N], as `count` says; 0 where the attack did not start
    status: list[Status]


class AttackResult(_Results):
    """Unpacks into `adversarial`, `success`, `queries` and `status`.

    Attributes:
        audit_passes: The images sent besides `queries` and one clean prediction for each image.
        fooled_share: On a randomised model, how often each success fooled it. Otherwise None.
        cautions: Reasons to doubt these results, each with a `code` and a `text`.
        surrogates: The names of the networks that guided the attack.
        rejected_queries: For each image, how many of its queries the model rejected.
        clean_rejection_rate: The share of the clean images that it rejected.
        query_rejection_rate: The share of all queries.
    """

    audit_passes: int = 0
    fooled_share: Sequence[float | None] = ()
    cautions: Sequence[Caution] = ()
    surrogates: Sequence[str] = ()
    rejected_queries: Sequence[int] = ()
    clean_rejection_rate: float = 0.0
    query_rejection_rate: float = 0.0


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
    randomised: bool = False,
    clip_probes: bool = False,
    defences: Sequence[Defence] | None = None,
    classes: int | None = None,
    abstain: AbstainBy = None,
) -> AttackResult:
    """Attacks each image that `model` classifies correctly.

    The model, the tensors, torch's global generators and its settings are left as they were.

    Args:
        model: Any callable from float images [N, C, H, W] in [0, 1] to scores [N, K], to the
            best scores and their indices, or to labels [N].
        images: In [0, 1], or uint8. An image's id, which seeds its attack, is its row.
        labels: Class indices [N].
        method: The attack, such as `Auto()`.
        threat: Where it may move, such as `Linf(0.05)`.
        budget: Most queries for one image.
        seed: Seeds the attack.
        count: `all` counts every image sent; `probes` leaves success checks free.
        pixels: With `uint8`, every query and every example is an 8-bit image.
        targets: For a targeted attack: classes [N], one class, `random` or `least_likely`.
        batch_size: Images in flight. Unset: chosen from the sizes of the images and the model,
            and from a GPU's memory.
        outputs: Whether the model returns logits, probabilities or labels. `auto` detects it.
        randomised: The model's answers are random. Otherwise that is found out from them.
        clip_probes: Keep finite-difference probes inside [0, 1], for a model that needs it.
        defences: Simulated ones, to put around the model in this order.
        classes: Their number, for a model that returns labels or top-k indices. It is needed for
            random targets, and for over 1,000 classes.
        abstain: How the model rejects an input: the index of its reject class, or nan. Labels of -1
            need no setting. `never` says that every class is a real one.

    Raises:
        ValueError: On bad input, with the cause and the fix.
        RuntimeError: If the model changes during the attack, or keeps returning NaN.
    """
    conditions = Conditions(
        model, outputs, classes, defences, randomised, False, seed, batch_size, abstain
    )
    images = as_images(images)
    labels = as_classes(labels, len(images), "labels")
    if isinstance(targets, str):
        require_choice("targets", targets, ("random", "least_likely"))
    elif targets is not None:
        targets = as_classes(
            [targets] * len(images) if isinstance(targets, int) else targets, len(images), "targets"
        )
    rule = "file" if isinstance(targets, Tensor) else targets
    attack = Attack.of(method, threat, budget, count, pixels, rule, clip_probes=clip_probes)
    as_tensor = partial(torch.tensor, device=images.device)
    if not len(images):
        return AttackResult(images.clone(), as_tensor([]).bool(), as_tensor([]).long(), [])
    stream = Stream.of_tensors(images, labels, targets if isinstance(targets, Tensor) else None)
    with Session.on_tensors(conditions, images) as session:
        session.expect(labels.tolist())
        records, cautions = (work := Gathering(digests=False)).run(
            session, attack, stream, stream.ids
        )

    adversarial = torch.empty_like(images)  # filled as the examples are let go, to spare memory
    for row, id_ in enumerate(stream.ids):
        adversarial[row] = work.examples.pop(id_, images[row])
    queries = [counted(record, count) for record in records]
    statuses = [record["status"] for record in records]
    success = as_tensor([status == "fooled" for status in statuses])
    result = AttackResult(adversarial, success, as_tensor(queries), statuses)
    free_checks = sum(record["queries"] for record in records) - sum(queries)
    result.audit_passes = session.passes - len(images) + free_checks
    result.fooled_share = [record.get("fooled_share") for record in records]
    result.cautions, result.surrogates = cautions, names_in(attack.method)
    result.rejected_queries = [record["rejected_queries"] for record in records]
    vars(result).update(Totals(records).rejection_rates())
    warn_of(cautions)
    return result
