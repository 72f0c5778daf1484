"""The ImageNet devkit's own class ids, which follow the WordNet tree and not sorted order."""

from pathlib import Path

from lightning_bandits.errors import InputError
from lightning_bandits.text import MAX_TEXT_BYTES


def find_meta(label_file: Path | None, root: Path | None) -> Path | None:
    """`meta.mat` beside the label file, or in or beside the images' folder."""
    folders = [label_file.parent] if label_file else []
    if root:
        folders += [root, root.absolute().parent]
    places = ("meta.mat", "ILSVRC2012_devkit_t12/data/meta.mat")
    files = [folder / place for folder in folders for place in places]
    return next((file for file in files if file.is_file()), None)


def read_meta(path: Path) -> dict[int, str]:
    """The synset of each devkit id."""
    from scipy.io import loadmat

    if not path.is_file():
        raise InputError(f"{path} (--data.meta) is not a file. Give the devkit's data/meta.mat.")
    try:
        if path.stat().st_size > MAX_TEXT_BYTES:
            raise ValueError("it is far too large")
        synsets = loadmat(str(path), squeeze_me=True, variable_names=["synsets"])["synsets"]
        return {int(row["ILSVRC2012_ID"]): str(row["WNID"]) for row in synsets}
    except Exception as error:  # scipy has no one exception for a damaged file
        raise InputError(
            f"{path} is not the ILSVRC2012 devkit's meta.mat ({error}). Give it with --data.meta."
        ) from error
