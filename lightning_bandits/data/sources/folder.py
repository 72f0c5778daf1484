"""Image files in a folder tree, a single file, and the sample photos."""

import os
from collections.abc import Sequence
from importlib.resources import files
from pathlib import Path

from lightning_bandits.data.sources.base import (
    SPLITS,
    Entry,
    Source,
    UnreadableImage,
    check_size,
    is_hidden,
)
from lightning_bandits.errors import InputError

KAGGLE_TREE = ("ILSVRC", "Data", "CLS-LOC", "val")

# The photographs of everyday things among the files inside the scikit-image package.
_PHOTOS = (
    "astronaut.png",
    "camera.png",
    "chelsea.png",
    "coffee.png",
    "motorcycle_left.png",
    "rocket.jpg",
)


class Files(Source):
    """The named image files under a folder."""

    def __init__(
        self, root: Path, paths: Sequence[str], description: str, folders: Sequence[str] = ()
    ) -> None:
        self.root = root
        self.paths = paths
        self.description = description
        self.folders = folders

    def scan(self) -> list[Entry]:
        return [Entry(path) for path in self.paths]

    def read(self, entry: Entry) -> bytes:
        file = self.root / entry.path
        check_size(file.stat().st_size)
        if not file.is_file():
            raise UnreadableImage("not a regular file")
        return file.read_bytes()


def sample_photos() -> Files:
    # skimage.data's own functions would download a photo that is missing.
    folder = Path(str(files("skimage"))) / "data"
    names = [name for name in _PHOTOS if (folder / name).is_file()]
    if not names:
        raise InputError("This scikit-image has no sample photos. Give images with --data.root.")
    return Files(folder, names, "scikit-image's sample photos, as no --data.root is given")


def evaluation_folder(root: Path) -> Path:
    """The validation split, if `root` is the top of a whole data set, else `root`."""
    for depth in range(len(KAGGLE_TREE) - 1):
        if (folder := root.joinpath(*KAGGLE_TREE[depth:])).is_dir():
            return folder
    with os.scandir(root) as children:
        folders = {c.name.lower(): c.name for c in children if c.is_dir() and not is_hidden(c.name)}
    splits = [folders[split] for split in SPLITS if split in folders]
    # A lone "train" or "test" among other folders is a class, like "truck".
    if len(splits) > 1 or (splits and splits[0].lower() in ("val", "validation")):
        return root / splits[0]
    return root


def walk(root: Path, start: Path) -> tuple[list[str], list[str]]:
    """The visible files and folders under `start`, sorted, as paths from `root`."""
    paths: list[str] = []
    folders: list[str] = []

    def visit(folder: Path, ancestors: frozenset[Path]) -> None:
        real = folder.resolve()
        if real in ancestors:  # a link that leads back up
            return
        prefix = "".join(f"{part}/" for part in folder.relative_to(root).parts)
        with os.scandir(folder) as listing:
            children = [(c.name, c.is_dir()) for c in listing if not is_hidden(c.name)]
        # A run folder under the root would add its examples to the data, and spoil resuming.
        if folder != start and {("config.yaml", False), ("results.jsonl", False)} <= {*children}:
            folders.remove(prefix[:-1])
            return
        for name, is_folder in children:
            (folders if is_folder else paths).append(prefix + name)
            if is_folder and name != "lost+found":
                visit(folder / name, ancestors | {real})

    visit(start, frozenset())
    return sorted(paths), sorted(folders)
