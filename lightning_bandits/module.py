"""The LightningModule: a frozen classifier, and the engine fed from `predict_step`."""

import logging
import time
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Any, Literal, TypeVar

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, distributed

from lightning_bandits.core.answers.defence import require_storable
from lightning_bandits.core.answers.readings import Outputs
from lightning_bandits.core.answers.scorer import Model
from lightning_bandits.core.engine import Engine, Step
from lightning_bandits.core.isolation import ordinary_tensors
from lightning_bandits.core.judge.cautions import Caution, warn_of
from lightning_bandits.core.method import Method
from lightning_bandits.core.outcomes import Outcome
from lightning_bandits.core.rules import Count, PixelKind
from lightning_bandits.core.threats import Threat
from lightning_bandits.core.unions import AbstainBy
from lightning_bandits.data import samples
from lightning_bandits.data.imageset import ImageSet
from lightning_bandits.data.loading import Batches, Images
from lightning_bandits.data.module import ImageNetDataModule
from lightning_bandits.data.own_loader import LoaderReader
from lightning_bandits.data.preview import Previewed
from lightning_bandits.data.tensors import require_8_bit_neighbours
from lightning_bandits.defences import Defence
from lightning_bandits.errors import InputError, TurnedRandom
from lightning_bandits.runs.attempts import Tally
from lightning_bandits.runs.metrics import AttackFigures, log_figures
from lightning_bandits.runs.totals import Totals
from lightning_bandits.session import Session, load_victim
from lightning_bandits.settings import Attack, Conditions
from lightning_bandits.surrogates.calibration import Sample
from lightning_bandits.surrogates.ensemble import ensembles_of, names_in
from lightning_bandits.victims import Classifier, Victim

log = logging.getLogger(__name__)

T = TypeVar("T")

PRECISIONS = {
    "32": torch.float32, "64": torch.float64, "bf16": torch.bfloat16, "16": torch.float16,
}  # fmt: skip
HOOKS = ("on_attack_start", "on_attack_step", "on_image_end")  # see `callbacks.Observer`


class AttackModule(LightningModule):
    """The attack.

    Args:
        victim: The model under attack: Timm, Transformers, ZeroShot, Onnx, Factory or KServe. In
            Python, also a module or function from images in [0, 1] to scores.
        method: The attack: Auto, which suits itself to the victim; its parts Texture, Surrogate,
            LinearFit, LabelTexture and LabelFit; Bandits, NES, LeastSquares, FiniteDifferences,
            Square, SimBA, GFCS, RayS; the white-box AdaptivePGD, PGD and FGSM; or your own as
            MODULE.CLASS.
        threat: The changes that the attack may make: Linf, L2 or MaskedLinf, each with an epsilon.
        budget: Most queries for one image.
        count: Which queries the budget and the summary count: all, or only probes, with success
            checks free as in the paper.
        pixels: With uint8, every query and every example is an 8-bit image.
        target: Unset: untargeted. A class index, random, least_likely, or file for the label
            file's target column.
        tiles: Tiles along each side, if the method has a Tiles prior. Other methods ignore it,
            so one config can set it for all.
        defences: Simulated defences, applied in the order given: InputNoise, JPEG,
            AAALinear, AAASine, LogitScaling, TopK, Rounding, LabelsOnly, Abstain, Blacklight, or
            MODULE.CLASS.
        randomised: Declares that the victim answers at random. Otherwise the run tests for that.
        clip_probes: Keep finite-difference probes inside [0, 1], for a victim that needs it.
        tuned: Send the queries to a faster copy of the victim, where one gives the same scores.
        seed: The seed of every random choice.
        batch_size: Images in flight on each device. Unset: the DataModule's, or else chosen from
            the sizes of the images and the victim, and from a GPU's memory.
        outputs: Whether a plain module or function returns logits, probabilities or labels.
            `auto` detects it.
        abstain: How the victim rejects an input: the index of its reject class, or nan. Labels of
            -1 need no setting. `never` says that every class is a real one.
    """

    def __init__(
        self,
        victim: Victim | Model,
        method: Method,
        threat: Threat,
        budget: int = 10_000,
        count: Count = "all",
        pixels: PixelKind = "float",
        target: int | Literal["random", "least_likely", "file"] | None = None,
        tiles: int | None = None,
        *,
        defences: list[Defence] | None = None,
        randomised: bool = False,
        clip_probes: bool = False,
        tuned: bool = True,
        seed: int = 0,
        batch_size: int | None = None,
        outputs: Outputs = "auto",
        abstain: AbstainBy = None,
    ) -> None:
        super().__init__()
        if isinstance(victim, Victim) and outputs != "auto":
            raise InputError(f"Give outputs to the victim: {type(victim).__name__}(outputs=...).")
        if isinstance(victim, Victim) and abstain is not None:
            victim = victim.abstaining(abstain)  # so that a run folder stores it
        self.conditions = Conditions(
            victim, outputs, None, defences, randomised, tuned, seed, batch_size, abstain
        )
        require_storable(self.conditions.defences or ())
        self.attack = Attack.of(method, threat, budget, count, pixels, target, tiles, clip_probes)

        # Each `predict` starts the rest anew.
        self.classifier: Classifier | None = None
        self.session: Session | None = None  # with a DataLoader, from its first image on
        self.images: ImageSet | None = None  # if they come from an ImageNetDataModule
        self.totals = Totals(count=count)  # of this rank
        self.figures = AttackFigures(budget, target is not None)  # of all ranks, at the end
        self.cautions: list[Caution] = []  # likewise
        self._engine: Engine | None = None
        self._reader: LoaderReader | None = None
        self._loader: Previewed | None = None
        self._sample: Sample = list  # reads the images to which surrogates are fitted
        self._hooks: dict[str, list[Any]] = {}
        self._queries = self._clean_passes = 0  # those of unfinished images too
        self._started = time.monotonic()
        self._known_random = False

    def setup(self, stage: str) -> None:
        """Loads the victim on this rank's device, and opens an ImageNetDataModule for it."""
        self.totals, self.cautions = Totals(count=self.attack.rules.count), []
        self._engine = self._reader = None
        self._queries, self._clean_passes, self._started = 0, 0, time.monotonic()
        self.open()
        whole = not (self.images and self.images.settings.survivors_of)
        self.figures = AttackFigures(self.attack.rules.budget, self.attack.targeted, whole)
        strategy: Any = self.trainer.strategy

        # Lightning has no hook that could wrap a DataLoader given to `predict`, but this one.
        def preview(loader: Any) -> Previewed:
            del strategy.process_dataloader
            self._loader = Previewed(strategy.process_dataloader(loader))
            if ensembles_of(self.attack.method) and not (_is_ours(loader) or self._loader.recorder):
                self._loader.read_ahead(samples.enough)
            return self._loader

        strategy.process_dataloader = preview

    def open(self) -> None:
        """Sets `classifier`, and with an ImageNetDataModule, `session` and `images`."""
        data = self.trainer.datamodule  # type: ignore[attr-defined]
        device, dtype = self.trainer.strategy.root_device, _dtype_of(self.trainer.precision)
        self.session = self.images = None
        if isinstance(data, ImageNetDataModule) and data.trainer:
            self.session, self.images = Session.on_data(self.conditions, data, device, dtype)
            self.classifier, data.images = self.session.classifier, self.images
        else:
            self.classifier = load_victim(self.conditions, device, dtype)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        raise InputError(
            f"Lightning is about to load {self.trainer.ckpt_path} over the victim. Under SLURM it "
            "does so with any hpc_ckpt_*.ckpt in the Trainer's default_root_dir: give it an empty "
            "folder. Otherwise leave ckpt_path out, and load the weights into the victim yourself."
        )

    def on_predict_model_eval(self) -> None:
        """Leaves the modes alone: the session holds the model in eval mode while it runs."""

    def on_predict_start(self) -> None:
        trainer, loader = self.trainer, self._loader
        if loader is None or len(trainer.num_predict_batches) > 1:
            raise InputError(
                f"The Trainer found {len(trainer.num_predict_batches)} data loaders, and an attack "
                "takes one. Give it DataLoader(dataset), with a ConcatDataset to join several."
            )
        callbacks = trainer.callbacks  # type: ignore[attr-defined]
        self._hooks = {
            hook: [getattr(c, hook) for c in callbacks if hasattr(c, hook)] for hook in HOOKS
        }
        if not _is_ours(loader):
            self.session = self.images = None  # a Trainer keeps the data of a call that failed
            self._reader = LoaderReader(
                loader, trainer.global_rank, trainer.world_size, self._all_gather
            )
            if ensembles_of(self.attack.method):
                self._sample = samples.of_loader(loader, self._all_gather)
        elif self.session is None or self.images is None:
            raise InputError(
                "An ImageNetDataModule prepares its images for the victim. Give the Trainer the "
                "DataModule itself, as predict(module, datamodule=...), and not its DataLoader."
            )
        else:
            self._sample = samples.of_image_set(self.images)
            self._start(self.session)

    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> list[Outcome]:
        """The outcomes of the images that ended while this batch's were put in flight.

        Hard images stay in flight while later batches come, and the last batch returns the rest.
        """
        with_targets, errors = self.attack.target == "file", []
        with ordinary_tensors():
            if self._reader:
                images = self._reader.read(batch, batch_idx, with_targets)
            else:
                images, errors = batch.readable(with_targets), batch.unreadable(with_targets)
        if self.session is None and images.ids:
            self._inspect(images.images)
        if self.session is None:
            return []
        with self.session.isolated():
            outcomes = [self._end(o) for o in chain(errors, self._attack(images, batch_idx))]
        self.figures.update(Totals((o._asdict() for o in outcomes), self.totals.count))
        return outcomes

    def on_predict_epoch_end(self) -> None:
        """Joins the ranks' figures and cautions, and logs them."""
        if self._reader:
            self._reader.close()
        session, attack = self.session, self.attack
        seen = (session.auditor.randomised, session.is_white_box(attack)) if session else None
        shares, victims = zip(*self._all_gather((self.totals, seen)), strict=True)
        if len(facts := set(filter(None, victims))) > 1:  # only some ranks found it random
            raise TurnedRandom
        randomised, white_box = facts.pop() if facts else (False, False)
        totals = sum(shares, Totals())
        self.cautions = totals.cautions(randomised, attack.targeted, white_box)
        self.figures.reset()
        self.figures.update(totals)
        log_figures(self.trainer.loggers, self.figures.compute(), attack.rules.budget)
        if self.trainer.is_global_zero:
            warn_of(self.cautions)
            if not totals.attacked:
                log.warning(
                    "No image was attacked: of %d, %d were misclassified and %d ended in an error. "
                    "Check the labels, and that the victim takes pixels in [0, 1].",
                    *(totals.images, totals["misclassified"], totals["error"]),
                )

    def gather(self, value: T) -> list[T]:
        """On rank 0, every rank's `value`; on the others, nothing. All ranks must call it."""
        values = self._all_gather(value)
        return values if self.trainer.is_global_zero else []

    def tally(self, **ending: Any) -> Tally:
        """What this rank has done so far, and how it ended, if it has."""
        return Tally.of(
            self.totals,
            in_flight=self._engine.in_flight if self._engine else 0,
            queries=self._queries,
            clean_passes=self._clean_passes,
            audit_passes=self.audit_passes,
            retries=self.session.retries if self.session else 0,
            seconds=time.monotonic() - self._started,
            **ending,
        )

    @property
    def class_names(self) -> Sequence[str] | None:
        """For showing: the data's, or else the victim's."""
        if self.images and self.images.names:
            return self.images.names
        return self.session.classifier.class_names if self.session else None

    @property
    def surrogates(self) -> list[str]:
        """The names of the networks that guide the attack, once it has started."""
        return names_in(self.attack.method) if self._engine else []

    @property
    def audit_passes(self) -> int:
        """Images that the victim saw besides the queries and one clean prediction for each."""
        if self.session is None:
            return self.classifier.startup_passes if self.classifier else 0
        return self.session.passes - self._clean_passes

    def may_go_on_at_random(self) -> bool:
        """If the victim proves random now: whether no success can have been handed out yet."""
        return not self.totals["fooled"] and self.trainer.world_size == 1

    def _inspect(self, images: Tensor) -> None:
        assert self.classifier is not None
        dtype = _dtype_of(self.trainer.precision)
        self.session = Session(
            self.conditions, self.classifier, images, dtype, samples.of_tensors(images)
        )
        self.session.has_gradients()  # now, so that `check` knows
        self._start(self.session)

    def _start(self, session: Session) -> None:
        session.check(self.attack, self.images)
        session.calibrate(self.attack, self._sample)
        self._known_random = session.auditor.randomised
        with session.isolated():
            self._engine = session.engine(self.attack, storing=True, on_step=self._on_step)
            for hook in self._hooks["on_attack_start"]:
                hook(self)

    def _attack(self, batch: Images, batch_idx: int) -> Iterator[Outcome]:
        assert self._engine is not None
        assert self._loader is not None
        (ids, images, labels, listed), target = batch, self.attack.target
        if isinstance(target, int):
            listed, target = torch.full_like(labels, target), "file"
        if self.attack.rules.uint8 and ids:
            require_8_bit_neighbours(images, self.attack.rules.threat)
        self._clean_passes += len(ids)
        yield from self._engine.feed(ids, images, labels, listed if target == "file" else target)
        if batch_idx + 1 in (self._loader.batches, self.trainer.num_predict_batches[0]):
            yield from self._engine.drain()

    def _end(self, outcome: Outcome) -> Outcome:
        self._mind_randomness()
        self.totals.add(outcome._asdict())
        for hook in self._hooks["on_image_end"]:
            hook(self, outcome)
        return outcome._replace(clean=None)  # a Trainer keeps them all

    def _on_step(self, step: Step) -> None:
        self._queries += step.sent
        self._mind_randomness()
        for hook in self._hooks["on_attack_step"]:
            hook(self, step)

    def _mind_randomness(self) -> None:
        """Raises if randomness that is found late could undo a success that was handed out."""
        if self._engine and self._engine.judge.auditor.randomised and not self._known_random:
            if not self.may_go_on_at_random():
                raise TurnedRandom
            self._known_random = True

    def _all_gather(self, value: T) -> list[T]:
        values = [value] * self.trainer.world_size
        if len(values) > 1:
            with ordinary_tensors():
                distributed.all_gather_object(values, value)
        return values


def _is_ours(loader: Any) -> bool:
    """Whether it comes from an ImageNetDataModule."""
    return isinstance(getattr(loader, "dataset", None), Batches)


def _dtype_of(precision: str) -> torch.dtype:
    name, _, mode = precision.partition("-")
    if name not in PRECISIONS or (mode == "true" and PRECISIONS[name].itemsize < 4):
        raise InputError(
            f"With precision {precision}, Lightning would round the images and the victim that "
            "judges a success. Use bf16-mixed or 16-mixed, which lower it for the queries alone."
        )
    return PRECISIONS[name]
