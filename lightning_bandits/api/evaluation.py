"""`evaluate`: how robust a model is, as one function call."""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from lightning_bandits.api.bench import MemoryBench
from lightning_bandits.api.inputs import Data, as_data
from lightning_bandits.api.result import EvaluationResult
from lightning_bandits.core.answers.defence import Defence
from lightning_bandits.core.answers.readings import Outputs
from lightning_bandits.core.answers.scorer import Model
from lightning_bandits.core.isolation import first_weight
from lightning_bandits.core.judge.cautions import warn_of
from lightning_bandits.core.rules import PixelKind
from lightning_bandits.core.threats import Linf, Threat
from lightning_bandits.core.unions import AbstainBy
from lightning_bandits.data.accuracy import check_tensors
from lightning_bandits.data.feeds import Feed
from lightning_bandits.data.stream import Stream
from lightning_bandits.errors import InputError
from lightning_bandits.evaluation.figures import assess
from lightning_bandits.evaluation.findings import Findings
from lightning_bandits.evaluation.folder import open_earlier, require_apart
from lightning_bandits.evaluation.gate import judge
from lightning_bandits.evaluation.plan import BUDGET, EPSILON, check_request, plan, run_stages
from lightning_bandits.evaluation.request import TOLERANCE, Request
from lightning_bandits.evaluation.selection import require_representative
from lightning_bandits.evaluation.subject import Subject
from lightning_bandits.methods.auto import Auto
from lightning_bandits.session import Session
from lightning_bandits.settings import Attack, Conditions
from lightning_bandits.surrogates.ensemble import Surrogates
from lightning_bandits.victims import Victim
from lightning_bandits.victims.lent import Statistic

Place = str | os.PathLike[str]


def evaluate(
    model: Model | Victim,
    images: Any,
    labels: Tensor | Place | None = None,
    threat: Threat | None = None,
    budget: int = BUDGET,
    *,
    epsilons: Iterable[float | str] = (),
    white_box: bool | None = None,
    min_robust_accuracy: float | None = None,
    accept: Sequence[str] = (),
    baseline: EvaluationResult | Place | None = None,
    tolerance: float = TOLERANCE,
    replay: EvaluationResult | Place | None = None,
    smallest_epsilon: bool = False,
    surrogates: Surrogates | None = "public",
    mean: Statistic = None,
    std: Statistic = None,
    output: Place | None = None,
    progress: bool = True,
    device: torch.device | str | None = None,
    tuned: bool | None = None,
    seed: int = 0,
    pixels: PixelKind = "float",
    batch_size: int | None = None,
    outputs: Outputs = "auto",
    randomised: bool = False,
    defences: Sequence[Defence] | None = None,
    classes: int | None = None,
    abstain: AbstainBy = None,
    **data: Any,
) -> EvaluationResult:
    """The robust accuracy of `model` under our strongest attacks: an upper bound.

    After Ctrl-C, the same call goes on from the images that were finished.

    Example:
        result = evaluate(model, dataset, mean=0.5, std=0.25, sample=500, output="runs/v1")

    Args:
        model: A `Victim`, such as `Timm("resnet18.a1_in1k")`; or as for `run_attack`, as are the
            settings from `seed` to `abstain`.
        images: [N, C, H, W] in [0, 1] or uint8; a Dataset or a DataLoader of images and labels; or
            a path, as for `--data.root`.
        labels: With tensors, class indices [N]. With a path, as for `--data.labels`.
        threat: Unset: `Linf(8 / 255)`.
        budget: Most queries for one image at one radius.
        epsilons: More radii, for the curve `by_epsilon`.
        white_box: Unset: the white-box attack runs too, if the model has gradients. True: it must.
            False: your attacker sees only answers.
        min_robust_accuracy: A fraction. The result's `gate` says whether it is reached.
        accept: The codes of cautions in spite of which the gate may pass.
        baseline: An earlier version's result or folder. The `gate` says whether this is no worse.
        tolerance: The loss against the baseline that the interval must rule out, as a fraction.
        replay: A result or a folder, whose examples are tried first.
        smallest_epsilon: Also look for each image's nearest example.
        surrogates: `public` downloads three small networks to guide the black-box attack, for
            images of 64 pixels or more. A list gives your own, and `[]` none.
        mean: With `std`: the model gets `(images - mean) / std`.
        output: A folder to write, as the command does. Unset: no file is written.
        progress: Whether to show progress bars.
        device: Where to load a `Victim`, or to send a function its images. Unset: for a `Victim`,
            CUDA if there is one. A module stays where it is.
        tuned: Whether queries may run on a faster copy of the model. Unset: only for a `Victim`.
        data: Any other `--data.NAME` of the command, such as `class_names`, `sample` and
            `allow_low_accuracy`.
    """
    tuned = isinstance(model, Victim) if tuned is None else tuned
    conditions = Conditions(
        model, outputs, classes, defences, randomised, tuned, seed, batch_size, abstain, mean, std
    )
    threat = Linf(EPSILON) if threat is None else threat
    attack = Attack.of(Auto(surrogates), threat, budget, pixels=pixels)
    if output == "":
        raise InputError("`output` is empty. Give a folder, or leave it unset.")
    folder = None if output is None else Path(output).expanduser()
    earlier = partial(_earlier, output=folder)
    gates = min_robust_accuracy, accept, earlier(baseline), tolerance
    request = Request(white_box, *gates, earlier(replay), smallest_epsilon)
    given = as_data(images, labels, data)
    place = _device(model, given, device)
    # Tensors that need no selecting or resizing are attacked as they are, in their own precision.
    as_given = not isinstance(model, Victim) and data.keys() <= {"allow_low_accuracy"}
    tensors = given.tensors if as_given else None

    with torch.random.fork_rng([place] if place.type == "cuda" else []):
        if folder:
            from lightning_bandits.api.stored import evaluate_into  # Lightning takes seconds

            wanted = attack, epsilons, request
            found, stream = evaluate_into(
                folder, wanted, conditions, given.settings, place, progress
            )
        else:
            stages = plan(attack, epsilons, request)
            with _opened(conditions, given._replace(tensors=tensors), place) as (session, stream):
                check_request(session, stream, attack, request)
                with (bench := MemoryBench(session, stream, progress)).resumable(attack):
                    results = run_stages(stages, bench)
                subject = Subject.of_session(session, attack, stream.names, stream.true_labels)
            found = judge(
                Findings(subject.victim, subject, results, assess(results, subject)), request
            )
    warn_of(found.figures["cautions"])
    return EvaluationResult(found, tensors[0] if tensors else partial(stream.read, stream.ids))


def _earlier(given: EvaluationResult | Place | None, output: Path | None) -> Findings | None:
    if isinstance(given, EvaluationResult):
        require_apart(given.findings, output)
        return given.findings
    if not isinstance(given, str | os.PathLike | None):
        raise InputError(
            f"`baseline` and `replay` take a result of evaluate or its folder, not {given!r:.80}."
        )
    return None if given is None else open_earlier(given, output)


def _device(model: Model | Victim, data: Data, asked: torch.device | str | None) -> torch.device:
    weight = None if isinstance(model, Victim) else first_weight(model)
    if weight is not None:
        if asked is not None and torch.empty(0, device=asked).device != weight.device:
            raise InputError(f"The model is on {weight.device}. Move it, and leave `device` unset.")
        return weight.device
    if asked is None and isinstance(model, Victim):
        asked = "cuda" if torch.cuda.is_available() else "cpu"
    return torch.device(asked or (data.tensors[0].device if data.tensors else "cpu"))


@contextmanager
def _opened(
    conditions: Conditions, data: Data, device: torch.device
) -> Iterator[tuple[Session, Stream]]:
    if not data.tensors:
        session, images = Session.on_data(conditions, data.settings, device)
        require_representative(images)
        yield session, Stream.of_image_set(images)
        return
    with Session.on_tensors(conditions, data.tensors[0], device) as session:
        session.expect(data.tensors[1].tolist())
        feed = Feed.of(session.classifier)
        check_tensors(*data.tensors, session.predict, data.settings.allow_low_accuracy, feed)
        yield session, Stream.of_tensors(*data.tensors, padded=True)
