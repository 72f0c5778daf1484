"""An evaluation as a job: each stage is a run in a folder of its own."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

from lightning_bandits.callbacks.store import Store
from lightning_bandits.core.threats import Threat
from lightning_bandits.data.imageset import ImageSet
from lightning_bandits.data.stream import Stream
from lightning_bandits.evaluation import layout
from lightning_bandits.evaluation.folder import Evaluation
from lightning_bandits.evaluation.layout import FILE, PAGE, PROBES, RUNS
from lightning_bandits.evaluation.plan import check_request, plan, run_stages
from lightning_bandits.evaluation.request import Request
from lightning_bandits.evaluation.selection import require_representative
from lightning_bandits.evaluation.shelf import Stored
from lightning_bandits.evaluation.stages import Found, Stage
from lightning_bandits.jobs import sameness
from lightning_bandits.jobs.job import Job
from lightning_bandits.jobs.probes import stored_probes
from lightning_bandits.report.evaluation import write_report
from lightning_bandits.runs import records
from lightning_bandits.runs.folder import Folder
from lightning_bandits.runs.load import Run, read_settings
from lightning_bandits.runs.records import Record
from lightning_bandits.session import Session
from lightning_bandits.settings import Attack


class EvaluationJob(Job):
    """Rank 0 goes through the stages, and calls the other ranks to each.

    `attack` is the black-box one. The arguments after `request` are those of `Job`.
    """

    command = "evaluate"

    def __init__(
        self, attack: Attack, epsilons: Iterable[float | str], request: Request, *arguments: Any
    ) -> None:
        super().__init__(*arguments)
        tag = request.replay.tag if request.replay else None
        begun = layout.begun_in(self.output, attack.rules.budget, tag)
        self.stages = {stage.name: stage for stage in plan(attack, epsilons, request, begun)}
        self.request, self._black_box = request, attack
        self._extended: dict[Path, tuple[Store, Run]] = {}

    @cached_property
    def opened(self) -> tuple[Session, ImageSet]:
        session, images = super().opened
        require_representative(images)
        if self.trainer.is_global_zero:
            check_request(session, Stream.of_image_set(images), self._black_box, self.request)
        return session, images

    @property
    def session(self) -> Session:
        return self.opened[0]

    @property
    def stream(self) -> Stream:
        return Stream.of_image_set(self.opened[1])

    def lead(self) -> Evaluation:
        """On rank 0: runs what is left to do, and stores the figures and the report."""
        self._keep_replays_out_of_other_evaluations()
        results = run_stages(list(self.stages.values()), self)
        if self._extended:
            (self.output / FILE).unlink(missing_ok=True)
        for store, run in self._extended.values():
            super().complete(store, run)
        rules = self._black_box.rules
        done = Evaluation.write(
            self.output, results, rules.threat.epsilon, rules.budget, self.request
        )
        write_report(done, self.output / PAGE, self.output / layout.IMAGES, self.request.baseline)
        return done

    def attack_in(self, path: Path) -> Attack:
        return self.stages[path.name].attack_on(self)

    def attack(self, stage: Stage, left: tuple[str, Sequence[str]] | None = None) -> Found:
        path, attack, self.title = self._folder(stage.name), stage.attack_on(self), stage.title
        self._extended.pop(path, None)
        if left and not Folder(path).summary.exists():
            sameness.require_same_revision(Folder(self._folder(left[0])), attack)
        run = self.run(path, attack, (self._folder(left[0]), left[1]) if left else None)
        return Found(run.records, run.cautions, run.manifest["victim"]["randomised"], run.examples)

    def stored(self, names: Iterable[str]) -> Iterator[Stored]:
        """With the records that an extension has added, which no summary counts yet."""
        for folder in (Folder(self._folder(name)) for name in names):
            if folder.config.exists():
                manifest, config = read_settings(folder)
                run = Run(folder.path, config, manifest, records.read_all(folder), None)
                yield run.records, run.examples

    def probe(self, threat: Threat, labels: Mapping[str, int]) -> Sequence[Record]:
        return stored_probes(self.output / PROBES, self.session, self.stream, threat, labels)

    def require_room(self) -> None:
        layout.require_room(self.output, list(self.stages))

    def complete(self, store: Store, run: Run) -> Run:
        """A complete evaluation stays whole until every stage of its extension has ended."""
        if not store.folder.summary.exists():
            return super().complete(store, run)
        self._extended[run.path] = store, run
        return run

    def _keep_replays_out_of_other_evaluations(self) -> None:
        """Only a stage that is stored already can show that the folder is of this experiment."""
        first = next(stage for name, stage in self.stages.items() if name.startswith("1-"))
        if self.request.replay and Folder(self._folder(first.name)).config.exists():
            self.attack(first)

    def _folder(self, name: str) -> Path:
        return self.output / RUNS / name
