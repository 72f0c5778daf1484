"""`format_1` was stored by a release. It must open, whole, in every later one: never remake it."""

import json
import re
import shutil
from pathlib import Path

import pytest

from lightning_bandits import load_run
from lightning_bandits.__main__ import main
from lightning_bandits.runs.curves import mean_curves, query_grid
from lightning_bandits.runs.folder import Folder
from tests.commands import records, summary

STORED = Path(__file__).parent / "format_1"


def test_a_stored_run_opens_whole():
    run = load_run(STORED / "run")
    assert run.records == records(STORED / "run")
    assert run.summary == summary(STORED / "run")
    assert [record["status"] for record in run.records] == [
        "fooled",
        "survived",
        "misclassified",
        "fooled",
    ]
    assert {example.shape for example in run.examples.values()} == {(3, 16, 16)}
    assert all(run.curve(id_)["loss"] for id_ in run.examples)


def test_a_stored_run_verifies_reports_and_is_extended(tmp_path, monkeypatch):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    assert main(["verify", "run", "--allow_import"]) == 0
    assert main(["report", "run"]) == 0
    config = Path("run/config.yaml")
    config.write_text(config.read_text().replace("root: images", f"root: {tmp_path / 'images'}"))
    config.write_text(
        config.read_text().replace("labels: labels", f"labels: {tmp_path / 'labels'}")
    )
    assert main(["predict", "--config=run/config.yaml", "--output=run", "--data.limit=5"]) == 0
    assert records(Path("run"))[:4] == records(STORED / "run")
    assert len(records(Path("run"))) == 5


def test_a_later_format_is_refused(run_copy):
    manifest = json.loads((run_copy / "run.json").read_text())
    (run_copy / "run.json").write_text(json.dumps(manifest | {"format_version": 99}))
    with pytest.raises(ValueError, match="Upgrade"):
        load_run(run_copy)


def test_yaml_that_names_code_is_not_run(run_copy, tmp_path):
    (run_copy / "config.yaml").write_text(f"!!python/object/apply:os.mkdir ['{tmp_path}/sprung']")
    with pytest.raises(ValueError, match="damaged"):
        load_run(run_copy)
    assert not (tmp_path / "sprung").exists()


def test_each_id_has_a_file_of_its_own_inside_the_folder(tmp_path):
    ids = ["a", "a/b", "../a", "/a", "..", "a%2Fb", "a\\b", "é" * 200, "é" * 201, "\udcff", "a\n"]
    paths = {Folder(tmp_path).example(id_).resolve() for id_ in ids}
    assert len(paths) == len(ids)
    assert all(path.is_relative_to(tmp_path / "adversarial") for path in paths)
    assert max(len(path.name.encode()) for path in paths) < 240


def test_a_finished_image_stays_in_the_mean_loss_and_leaves_the_mean_cosine():
    short = {"loss": [[0, 0.0], [1, 4.0]], "cosine": [[1, 0.5]]}
    long = {"loss": [[0, 0.0], [1, 0.0], [2, 1.0], [3, 2.0]], "cosine": [[1, 0.1], [3, 0.2]]}
    loss, cosine = mean_curves([short, long], 3)
    assert loss == [(0, 0), (1, 2), (2, 2.5), (3, 3)]
    assert cosine == [(1, 0.3), (3, 0.2)]


def test_the_grid_grows_with_the_logarithm_of_the_budget():
    assert len(query_grid(100_000)) == len(query_grid(10_000)) + 10 < 60


def test_a_stored_run_that_was_cut_off_resumes(tmp_path, monkeypatch):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    config, results = Path("run/config.yaml"), Path("run/results.jsonl")
    config.write_text(re.sub(r"(root|labels): ", rf"\1: {tmp_path}/", config.read_text()))
    results.write_text("".join(results.read_text().splitlines(keepends=True)[:2]))
    Path("run/summary.json").unlink()
    assert main(["predict", "--config=run/config.yaml", "--output=run"]) == 0
    assert records(Path("run"))[:3] == records(STORED / "run")[:3]
    assert main(["verify", "run", "--allow_import"]) == 0
