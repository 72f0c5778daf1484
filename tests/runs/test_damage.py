"""A run folder may come from a stranger, or from a failing disk."""

import json
import os

import pytest

from lightning_bandits import load_run
from lightning_bandits.__main__ import main
from tests.commands import records

BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(40))


def report(run):
    return main(["report", str(run), f"--output={run}/report.html"])


def lines(run, change):
    text = "".join(f"{json.dumps(record)}\n" for record in change(records(run)))
    (run / "results.jsonl").write_text(text)


@pytest.mark.parametrize(
    "damage",
    [
        lambda run: (run / "results.jsonl").unlink(),
        lambda run: os.truncate(run / "results.jsonl", (run / "results.jsonl").stat().st_size - 9),
        lambda run: lines(run, lambda found: found[:-1]),
        lambda run: lines(run, lambda found: found + found[:1]),
        lambda run: lines(run, lambda found: [r | {"distance": 0.01} for r in found]),
        lambda run: lines(run, lambda found: [found[0] | {"id": "other"}, *found[1:]]),
    ],
)
def test_results_that_disagree_with_their_summary_are_refused(run_copy, damage):
    damage(run_copy)
    with pytest.raises(ValueError, match=r"results\.jsonl"):
        load_run(run_copy)
    assert report(run_copy) == 2
    assert main(["verify", str(run_copy), "--allow_import"]) == 1


def test_files_that_an_editor_saved_again_give_the_same_run(run_copy):
    before = load_run(run_copy)
    for name in ("results.jsonl", "summary.json", "run.json", "config.yaml"):
        text = (run_copy / name).read_text()
        (run_copy / name).write_text(f"{text}\n", encoding="utf-8-sig", newline="\r\n")
    assert load_run(run_copy) == before


@pytest.mark.parametrize("name", ["results.jsonl", "summary.json", "run.json", "config.yaml"])
@pytest.mark.parametrize("kind", ["deep", "pipe", "device", "huge", "long line"])
def test_a_file_beyond_the_limits_is_refused(run_copy, capsys, name, kind):
    path = run_copy / name
    path.unlink()
    if kind == "deep":
        path.write_text('{"a": ' + "[" * 5000 + "]" * 5000 + "}\n")
    elif kind == "pipe":
        os.mkfifo(path)
    elif kind == "device":
        path.symlink_to("/dev/zero")
    else:
        path.touch()
        os.truncate(path, 2**40 if kind == "huge" else 2**29)
    assert report(run_copy) == 2
    assert name in capsys.readouterr().err


def test_an_alias_bomb_in_the_config_is_refused(run_copy):
    with (run_copy / "config.yaml").open("a") as file:
        file.write(BOMB)
    with pytest.raises(ValueError, match="100,000 values"):
        load_run(run_copy)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("lightning_bandits.victims.Factory", "lightning_b^ndits.victims.Factory"),
        ("mean: null", "mean: nul"),
        ("epsilon: 0.05", "epsilon: [0.05]"),
        ("budget: 60", "budget: 0"),
        ("limit: null", "limit: many"),
    ],
)
def test_verify_refuses_a_damaged_setting(run_copy, capsys, old, new):
    config = run_copy / "config.yaml"
    config.write_text(config.read_text().replace(old, new))
    assert main(["verify", str(run_copy), "--allow_import"]) == 2
    assert "config.yaml" in capsys.readouterr().err
