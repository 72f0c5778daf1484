"""The callbacks under a user's own Trainer."""

import itertools

import pytest
import torch
from lightning.pytorch.demos.boring_classes import BoringModel
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.data import DataLoader

import lightning_bandits as lb
from lightning_bandits.__main__ import main
from lightning_bandits.callbacks import (
    GradientCosine,
    LossTrajectories,
    RunFolder,
    TensorBoardDashboard,
    logs,
)
from lightning_bandits.report.captions import captioned_example
from lightning_bandits.victims import Classifier, Preprocessing
from tests.commands import assert_same_run, board, files, logged, predict, records, scalars, summary
from tests.methods.cases import THREATS
from tests.toys import net
from tests.trainers import (
    DATASET,
    IMAGES,
    attack,
    brief,
    expected,
    factory,
    folder_data,
    outcomes,
    trainer,
)

LOADER = DataLoader(DATASET, 4)


@pytest.mark.parametrize(
    ("kind", "tag"),
    [
        (LossTrajectories, "loss/mean"),
        (LossTrajectories, "loss_by_image/img00"),
        (GradientCosine, "cosine/mean"),
        (TensorBoardDashboard, "success/rate"),
    ],
)
def test_each_callback_alone_logs_the_commands_curve(toy_data, unbroken, tmp_path, kind, tag):
    module, data = attack(count="probes"), folder_data(toy_data)
    outcomes(module, data, logger=CSVLogger(tmp_path), callbacks=[kind()])
    torch.testing.assert_close(logged(tmp_path)[tag], scalars(unbroken)[tag], rtol=1e-6, atol=0)


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
def test_in_any_order_they_write_the_commands_folder(toy_data, unbroken, tmp_path, order):
    callbacks = [RunFolder(tmp_path / "run"), LossTrajectories(), GradientCosine()]
    module, data = attack(factory(), count="probes"), folder_data(toy_data, batch_size=2)
    outcomes(module, data, callbacks=[callbacks[place] for place in order])
    assert_same_run(tmp_path / "run", unbroken)


def test_without_a_logger_they_change_no_result():
    callbacks = [LossTrajectories(), GradientCosine(), TensorBoardDashboard()]
    assert brief(outcomes(attack(), LOADER, callbacks=callbacks)) == expected()


def test_the_command_goes_on_from_a_folder_that_a_trainer_began(toy_data, unbroken, tmp_path):
    run, data = tmp_path / "run", folder_data(toy_data, batch_size=2)
    callbacks = [RunFolder(run), GradientCosine()]
    outcomes(attack(factory(), count="probes"), data, callbacks=callbacks, limit_predict_batches=2)
    assert main(["predict", f"--config={run}/config.yaml", f"--output={run}"]) == 0
    assert_same_run(run, unbroken)


def test_report_opens_the_folder_of_plain_objects_and_verify_says_why_it_cannot(tmp_path, capsys):
    model = net()
    method = lb.Surrogate([net(seed=1), lambda images: model(images.double())])
    module = lb.AttackModule(model, method, THREATS["masked"], 20)
    found = outcomes(module, LOADER, callbacks=[RunFolder(tmp_path / "run")])
    run = lb.load_run(tmp_path / "run")
    assert [[r["id"], r["status"], r["queries"]] for r in run.records] == brief(found)
    assert run.examples.keys() == {outcome.id for outcome in found if outcome.status == "fooled"}
    assert main(["report", str(run.path), f"--output={tmp_path}/page.html"]) == 0
    assert "perturbation ×" in (tmp_path / "page.html").read_text()
    assert main(["verify", str(run.path)]) == 2
    assert "made in Python" in capsys.readouterr().err


def test_a_run_folder_overwrites_nothing(run_copy):
    before = files(run_copy)
    for path, words in ((run_copy, "already holds"), (run_copy / "run.json", "is a file")):
        with pytest.raises(ValueError, match=words):
            outcomes(attack(), LOADER, callbacks=[RunFolder(path)])
    assert files(run_copy) == before


def test_a_failure_keeps_the_finished_images_and_frees_the_folder(tmp_path):
    ended = []

    class Breaking(lb.callbacks.Observer):
        def on_image_end(self, module, outcome):
            ended.append(outcome.id)
            if len(ended) == 4:
                raise OverflowError

    with pytest.raises(OverflowError):
        outcomes(attack(), LOADER, callbacks=[RunFolder(tmp_path), Breaking()])
    run = lb.load_run(tmp_path)
    assert ([record["id"] for record in run.records], run.summary) == (sorted(ended), None)


def test_another_lightning_module_is_refused():
    with pytest.raises(ValueError, match="watches an AttackModule"):
        trainer(callbacks=[LossTrajectories()]).predict(BoringModel(), LOADER)


def test_tensorboard_opens_on_success_loss_and_cosine(unbroken):
    curves = scalars(unbroken)
    first = min(tag.split("/")[0] for tag in [*curves, *board(unbroken).Tags()["images"]])
    on_top = [curves[tag] for tag in sorted(curves) if tag.startswith(f"{first}/")]
    assert on_top == [curves[tag] for tag in ("success/rate", "loss/mean", "cosine/mean")]


def test_the_live_curves_end_at_the_runs_result_after_resuming_too(toy_data, tmp_path):
    for attempt, images in enumerate((4, 10), 1):
        assert predict(toy_data, tmp_path, f"--data.limit={images}") == 0
        live = board(tmp_path, f"live-{attempt}")
        shares = [event.value for event in live.Scalars("live/share_fooled")]
        assert shares[-1] == pytest.approx(summary(tmp_path)["success_rate"])
        assert live.Scalars("live/images_done")[-1].value == images


def test_an_example_stands_at_the_query_count_that_the_report_gives(unbroken):
    fooled = [line for line in records(unbroken) if line["status"] == "fooled"]
    assert any(line["queries"] != line["probe_queries"] for line in fooled)
    for name, group in (("curves", "examples"), ("live-1", "live")):
        events = board(unbroken, name)
        steps = [events.Images(f"{group}/{line['id']}")[0].step for line in fooled]
        assert steps == [line["probe_queries"] for line in fooled]


def test_examples_carry_their_class_names(tmp_path, monkeypatch):
    names, captions = ["ant", "bee", "café", "дом", "eel " * 50], []
    monkeypatch.setattr(
        logs, "captioned_example", lambda *a: captions.append(a[2:]) or captioned_example(*a)
    )
    victim = Classifier(
        net(), name="x", preprocessing=Preprocessing((3, 16, 16)), class_names=names
    )
    logger = TensorBoardLogger(tmp_path)
    found = outcomes(attack(victim), LOADER, logger=logger, callbacks=[TensorBoardDashboard()])
    wins = [outcome for outcome in found if outcome.status == "fooled"]
    assert captions == [(names[o.label], names[o.final_prediction]) for o in wins]
    assert len(EventAccumulator(logger.log_dir).Reload().Tags()["images"]) == len(wins) > 0
    ant, bee = (captioned_example(IMAGES[0], IMAGES[1], name, "eel") for name in names[:2])
    assert (ant != bee).any()
