"""Whole runs of the command against a server that fails."""

import json

import numpy as np
import pytest
from PIL import Image

from lightning_bandits.__main__ import main
from tests.victims.builders import top_row_scores

TOKEN = "made-up-token"


@pytest.fixture
def predict(working_directory):
    (working_directory / "images").mkdir()
    for index, pixels in enumerate(np.random.default_rng(0).integers(0, 256, (3, 4, 6, 3))):
        Image.fromarray(pixels.astype(np.uint8)).save(f"images/{index}.png")

    def run(url, output):
        flags = (
            "predict --config linf_square --data.root images --data.labels predicted "
            "--data.batch_size 1 --model.budget 10 --model.threat.epsilon 0.001 "
            "--model.victim KServe --model.victim.name m --model.victim.max_retries 0 "
            f"--model.victim.url {url} --output {output}"
        )
        return main(flags.split())

    return run


def stored(folder):
    return b"".join(path.read_bytes() for path in folder.rglob("*") if path.is_file())


def test_a_run_stops_when_the_server_does_and_resumes_without_storing_the_token(
    predict, server, working_directory, monkeypatch, capfd, caplog
):
    monkeypatch.setenv("KSERVE_TOKEN", TOKEN)
    assert predict(server.url, "unbroken") == 0
    server.faults = [None] * (len(server.headers_seen) - 5) + [(503, {}, TOKEN)]
    assert predict(server.url, "broken") == 3
    assert predict(server.url, "broken") == 0

    unbroken, broken = (
        [json.loads(line) for line in path.read_text().splitlines()]
        for path in (working_directory / f"{run}/results.jsonl" for run in ("unbroken", "broken"))
    )
    assert len(unbroken) == 3
    assert broken == unbroken
    assert TOKEN.encode() not in stored(working_directory)
    assert TOKEN not in "".join(capfd.readouterr()) + caplog.text


def test_a_password_in_the_url_is_neither_shown_nor_stored(
    predict, server, working_directory, capfd, caplog
):
    assert predict(server.url.replace("//", f"//me:{TOKEN}@"), "run") == 2
    said = "".join(capfd.readouterr()) + caplog.text
    assert "password" in said
    assert TOKEN not in said
    assert TOKEN.encode() not in stored(working_directory)
    assert not server.headers_seen


def test_other_weights_behind_the_same_address_are_refused(predict, server, capsys):
    assert predict(server.url, "run") == 0
    server.model = lambda pixels: top_row_scores(pixels.flip(2))
    assert predict(server.url, "run") == 2
    assert "other scores for the same images" in capsys.readouterr().err
