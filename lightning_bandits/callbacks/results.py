"""Stores each image's example and record, the moment that it ends."""

from collections.abc import Collection
from pathlib import Path

from lightning_bandits.callbacks.base import Observer
from lightning_bandits.core.outcomes import Outcome
from lightning_bandits.module import AttackModule
from lightning_bandits.runs import records
from lightning_bandits.runs.folder import Folder, write_whole
from lightning_bandits.runs.pictures import png_bytes, write_example


class ResultsWriter(Observer):
    """The record goes last, so an image that has one has everything.

    For the ids in `gallery` the clean image is kept too, so that a report needs no data set.
    """

    def __init__(self, output: Path, examples: bool, gallery: Collection[str]) -> None:
        self.folder, self.examples, self.gallery = Folder(output), examples, gallery

    def on_image_end(self, module: AttackModule, outcome: Outcome) -> None:
        folder, id_ = self.folder, outcome.id
        if self.examples and outcome.example is not None and outcome.clean is not None:
            write_example(folder.example(id_), outcome.example)
            write_whole(folder.picture(id_), png_bytes(outcome.example))
            if id_ in self.gallery:
                write_whole(folder.clean_picture(id_), png_bytes(outcome.clean))
        elif self.examples:  # an attempt that was killed before its record may have left these
            for path in (folder.example(id_), folder.picture(id_), folder.clean_picture(id_)):
                path.unlink(missing_ok=True)
        records.append(folder.results(module.global_rank), records.record_of(outcome))
