import pytest

from lightning_bandits.errors import InputError
from tests.data.fixtures import (
    CLEAN,
    SYNSETS,
    checked,
    labels_of,
    picture,
    streamed,
    write,
    write_images,
    write_table,
)


def test_no_root_gives_the_sample_photos_labelled_by_prediction(said):
    module = checked(None)
    assert {"chelsea", "coffee", "rocket"} <= labels_of(module).keys()
    assert set(labels_of(module).values()) == {None}
    assert all(isinstance(seen, int) for seen in streamed(module).values())
    assert "sample photos" in said.text
    assert "own predictions" in said.text


def test_a_single_file_is_a_root(flat, tmp_path):
    file = flat / "ILSVRC2012_val_00000002.JPEG"
    assert labels_of(checked(file)) == {file.stem: None}
    assert labels_of(checked(file, write_table(tmp_path / "val.txt", CLEAN))) == {file.stem: 970}
    assert labels_of(checked(write(tmp_path / SYNSETS[701] / "a.png", picture(701)))) == {"a": 701}


def test_litter_link_loops_and_run_folders_are_passed_over(flat):
    for name in (".DS_Store", "._a.JPEG", "Thumbs.db", "__MACOSX/a.JPEG", ".cache/a.png"):
        write(flat / name, b"\0")
    for name in ("config.yaml", "results.jsonl", "adversarial/a.png"):
        write(flat / "runs/first" / name, picture(1))
    (flat / "loop").symlink_to(flat)
    assert streamed(checked(flat, "predicted")) == CLEAN


def test_the_top_of_a_data_set_gives_its_validation_split(tmp_path, said):
    write_images(tmp_path, {f"val/{SYNSETS[label]}/{name}": label for name, label in CLEAN.items()})
    write_images(tmp_path, {f"train/{SYNSETS[0]}/other": 0})
    assert labels_of(checked(tmp_path)) == labels_of(checked(tmp_path / "val")) == CLEAN
    assert f"the folder {tmp_path / 'val'}" in said.text


def test_ids_depend_on_neither_the_selection_nor_the_place_of_the_root(tmp_path):
    write_images(tmp_path / "set/val", {"0/a": 0, "0/b": 0, "1/a": 1})
    assert list(labels_of(checked(tmp_path / "set"))) == ["0/a", "1/a", "b"]
    assert list(labels_of(checked(tmp_path / "set/val", limit=1))) == ["0/a"]


@pytest.mark.parametrize(
    ("root", "cause"), [("missing", "does not exist"), (".", "no images"), ("a.zip", "Unpack")]
)
def test_a_root_without_images_is_refused(tmp_path, root, cause):
    write(tmp_path / "a.zip", b"PK")
    with pytest.raises(InputError, match=cause):
        checked(tmp_path / root)
