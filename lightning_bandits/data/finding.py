"""Finds a run's images, wherever the settings say that they are."""

from collections.abc import Sequence
from pathlib import Path

from lightning_bandits.data.sources import scan_root
from lightning_bandits.data.sources.array_files import holds_arrays
from lightning_bandits.data.sources.arrays import Arrays, Keys
from lightning_bandits.data.sources.base import Entry, Source
from lightning_bandits.data.sources.dataset import OwnDataset
from lightning_bandits.data.sources.folder import sample_photos
from lightning_bandits.errors import InputError
from lightning_bandits.runs.load import load_run


def find_images(
    root: str | None, factory: str | None, labels: str | None, keys: Keys
) -> tuple[Source, list[Entry]]:
    source: Source
    if factory is not None:
        source = OwnDataset(factory, keys, labelled=labels is None)
    elif root is None:
        source = sample_photos()
    else:
        source, entries = scan_root(Path(root).expanduser(), keys, labelled=labels is None)
        file = Path(labels or "").expanduser()
        if not (isinstance(source, Arrays) and holds_arrays(file.name) and file.is_file()):
            return source, entries
        source.use_labels_in(file, keys.label)
    return source, source.scan()


def survivors(ids: Sequence[str], folder: Path) -> list[str]:
    """Those that survived the run in `folder`."""
    if (run := load_run(folder)).summary is None:
        raise InputError(f"--data.survivors_of needs a complete run. Resume {folder} first.")
    survived = {record["id"] for record in run.records if record["status"] == "survived"}
    if not (left := [id_ for id_ in ids if id_ in survived]):
        raise InputError(f"None of these images survived {folder}, so there is nothing to attack.")
    return left
