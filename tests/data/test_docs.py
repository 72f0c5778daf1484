import json
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from PIL import Image

from lightning_bandits.__main__ import main
from tests.data.fixtures import (
    CLEAN,
    SIDE,
    SYNSETS,
    picture,
    write,
    write_images,
    write_table,
    write_tar,
)

PAGE = (Path(__file__).parents[2] / "docs" / "data.md").read_text(encoding="utf-8")
COMMANDS = re.findall(r"^python -m lightning_bandits (.*)$", PAGE, re.MULTILINE)


def colour_reader():
    def scores(images):
        spelled = 255 * (100 * images[:, 0, 0, 0] + images[:, 1, 0, 0])
        return -(spelled[:, None] - torch.arange(1000)).abs()

    return scores


def attack(command):
    tiny = (
        "--model.victim Factory --model.victim.factory tests.data.test_docs.colour_reader "
        f"--model.victim.size {SIDE} --model.budget 4 --trainer.accelerator cpu --output run"
    )
    assert main(shlex.split(f"{command} {tiny}")) == 0
    return [json.loads(line) for line in Path("run/results.jsonl").read_text().splitlines()]


def test_the_page_has_commands():
    assert COMMANDS


@pytest.mark.parametrize("command", COMMANDS)
def test_each_command_runs_and_labels_its_images_rightly(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    photos = {"cat": 281}
    write_images(Path("imagenet/val"), {f"{SYNSETS[x]}/{name}": x for name, x in CLEAN.items()})
    write_tar(Path("ILSVRC2012_img_val.tar"), {f"{n}.JPEG": picture(x) for n, x in CLEAN.items()})
    write_table(Path("val.txt"), CLEAN)
    write_images(Path("photos"), {"cat.jpg": photos["cat"]})
    write_images(Path("nips/images"), CLEAN)
    from_1 = {name: label + 1 for name, label in CLEAN.items()}
    write_table(Path("nips/images.csv"), from_1, "ImageId,TrueLabel", "{},{}")
    np.savez("test.npz", x=[np.array(Image.open("photos/cat.jpg"))], y=[281])
    records = attack(command)
    labels = {record["id"]: record["label"] for record in records}
    assert labels == (photos if "photos" in command else {"0": 281} if "npz" in command else CLEAN)
    assert {record["status"] for record in records} <= {"fooled", "survived"}


def test_a_run_records_bad_images_and_the_settled_numbering(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_images(Path("images"), {"good": 999, "unlisted": 1})
    write(Path("images/empty.JPEG"), b"")
    write_table(Path("val.txt"), {"good": 1000, "empty": 5})
    empty, good, unlisted = attack(
        "predict --config linf_td --data.root images --data.labels val.txt"
    )
    assert (empty["status"], empty["error"]) == ("error", "the file is empty")
    assert (good["label"], good["error"]) == (999, None)
    assert unlisted["status"] == "error"
    assert json.loads(Path("run/summary.json").read_text())["errors"] == 2
    assert yaml.safe_load(Path("run/config.yaml").read_text())["data"]["numbering"] == "from1"
