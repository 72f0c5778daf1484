"""Heads are fitted once, on a stated sample, and no result depends on how the run went."""

import json
import shutil

import pytest
import torch
from torch.utils.data import DataLoader

import lightning_bandits as lb
from lightning_bandits.callbacks import RunFolder
from lightning_bandits.data import samples
from tests import processes, trainers
from tests.commands import assert_same_run, predict, predict_flags, records, scalars, verify
from tests.toys import Watched, net, pictures, predictions
from tests.trainers import DATASET, IMAGES, LABELS, Stream, attack, brief, expected, outcomes

OWN = '[{"class_path": "Factory", "init_args": {"factory": "tests.toys.finer_net", "size": 16}}]'
GUIDED = f"--model.method.surrogates={OWN}", "--model.threat.epsilon=0.02"


def guided(data, output, *flags):
    return predict(data, output, *GUIDED, *flags, config="linf_auto")


@pytest.fixture(scope="module")
def whole(toy_data, tmp_path_factory):
    output = tmp_path_factory.mktemp("runs") / "guided"
    assert guided(toy_data, output) == 0
    return output


def heads(run):
    return (run / "heads.safetensors").read_bytes()


def test_a_run_names_its_surrogates_stores_their_heads_and_logs_the_cosine(whole):
    (stored,) = json.loads((whole / "run.json").read_text())["surrogates"]
    assert (stored["sample"], stored["public"]) == (10, False)
    assert lb.load_run(whole).summary["surrogates"] == stored["names"] == ["tests.toys.finer_net"]
    assert all(value > 0.05 for _, value in scalars(whole)["cosine/mean"][:3])
    assert verify(whole) == 0


def test_two_ranks_give_the_same_run(toy_data, whole, tmp_path):
    argv = predict_flags(toy_data, tmp_path, *GUIDED, "--trainer.devices=2", config="linf_auto")
    status, output = processes.finish(processes.start(argv))
    assert status == 0, output
    assert heads(tmp_path) == heads(whole)
    assert records(tmp_path) == [pytest.approx(record) for record in records(whole)]


def test_a_resumed_run_is_the_same_run(toy_data, whole, tmp_path):
    run = shutil.copytree(whole, tmp_path / "run")
    (run / "summary.json").unlink()
    lines = (run / "results.jsonl").read_text().splitlines(keepends=True)
    (run / "results.jsonl").write_text("".join(lines[:4]))
    assert guided(toy_data, run) == 0
    assert_same_run(run, whole)


def test_an_extension_keeps_the_head(toy_data, whole, tmp_path):
    assert guided(toy_data, tmp_path, "--data.limit=6") == 0
    first = heads(tmp_path)
    assert guided(toy_data, tmp_path) == 0
    assert len(records(tmp_path)) == 10
    assert heads(tmp_path) == first != heads(whole)


@pytest.mark.parametrize("content", [None, b"", b"other"])
def test_a_lost_or_damaged_head_is_not_fitted_anew(toy_data, whole, tmp_path, capsys, content):
    run = shutil.copytree(whole, tmp_path / "run")
    (run / "heads.safetensors").unlink()
    if content is not None:
        (run / "heads.safetensors").write_bytes(content)
    assert guided(toy_data, run) == 2
    assert "heads.safetensors is" in capsys.readouterr().err


def test_a_run_that_was_killed_before_its_head_was_stored_begins_again(toy_data, whole, tmp_path):
    for name in ("run.json", "config.yaml"):
        shutil.copy(whole / name, tmp_path)
    assert guided(toy_data, tmp_path) == 0
    assert_same_run(tmp_path, whole)


@pytest.mark.parametrize(
    "loader",
    [DataLoader(DATASET, 4), DataLoader(DATASET, 3, shuffle=True), DataLoader(Stream(), 2)],
    ids=["in order", "shuffled", "stream"],
)
def test_a_users_trainer_fits_the_head_that_run_attack_does(loader, tmp_path):
    method = trainers.guided()
    module = attack(method=method)
    found = outcomes(module, loader, callbacks=[RunFolder(tmp_path)])
    assert brief(found) == expected(method=method)
    assert module.surrogates == lb.load_run(tmp_path).surrogates == ["Sequential"]
    assert heads(tmp_path)


def test_the_sample_is_200_images_at_even_steps_and_each_batch_spans_them():
    batches = list(samples.of_tensors(torch.arange(1000))())
    assert sorted(torch.cat(batches).tolist()) == list(range(0, 1000, 5))
    assert min(int(batch.max() - batch.min()) for batch in batches) > 800


@pytest.mark.parametrize(("classes", "passes"), [(5, 16), (12, 40)])
def test_the_sample_costs_audit_passes_and_few_where_no_head_is_needed(classes, passes):
    images, victim = pictures(40), Watched(net())
    arguments = images, predictions(net(), images)
    plain = lb.run_attack(net(), *arguments, lb.Texture(), lb.Linf(0), 1)
    result = lb.run_attack(victim, *arguments, lb.Surrogate([net(classes=classes)]), lb.Linf(0), 1)
    assert result.audit_passes == plain.audit_passes + passes
    assert len(victim.seen) == 40 + result.queries.sum() + result.audit_passes


def test_a_surrogate_without_gradients_is_refused_before_any_query():
    victim, sealed = Watched(net()), lambda images: net()(images.double()).detach()
    with pytest.raises(ValueError, match="Surrogate 1 has no gradients"):
        lb.run_attack(victim, IMAGES, LABELS, lb.Auto([sealed]), lb.Linf())
    assert all((image == IMAGES).all((1, 2, 3)).any() for image in victim.seen)
