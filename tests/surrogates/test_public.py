"""`surrogates="public"`. Toys stand in for the networks, but in the last two tests."""

import json
import logging

import pytest
import torch

import lightning_bandits as lb
from lightning_bandits.defences import InputNoise, LabelsOnly
from lightning_bandits.errors import InputError
from lightning_bandits.surrogates import public
from lightning_bandits.victims import Classifier, Preprocessing
from lightning_bandits.victims.weights import fingerprint
from tests.commands import evaluate, evaluation, verify
from tests.toys import finer_net, net, numpy_net, pictures, predictions

NAMES = list(public.NETWORKS)
IMAGES = pictures(8)
LABELS = predictions(net(), IMAGES)


class Hub:
    def __init__(self):
        self.models = dict(zip(NAMES, (finer_net(), net(seed=1), net(seed=2)), strict=True))
        self.loaded = []

    def load(self, name, like):
        if name not in self.models:
            raise InputError(f"Can't download {name}.")
        self.loaded.append(name)
        model, shape = self.models[name], Preprocessing((3, 16, 16))
        return Classifier(model, name=name, preprocessing=shape, fingerprint=fingerprint(model))


@pytest.fixture
def hub(monkeypatch):
    monkeypatch.setattr(public, "load", (hub := Hub()).load)
    monkeypatch.setattr(public, "LEAST_SIDE", 16)
    return hub


def evaluated(model=None, **settings):
    return lb.evaluate(model or net(), IMAGES, LABELS, lb.Linf(0.01), 40, **settings)


def codes(found):
    return [caution["code"] for caution in found.cautions]


def test_evaluate_is_guided_by_default_and_says_by_what(hub):
    found = evaluated(white_box=False, epsilons=[0.005])
    assert found.surrogates == hub.loaded == NAMES
    assert f"guided by {', '.join(NAMES)}" in repr(found)
    assert not codes(found) or codes(found) == ["forecast_lower"]


def test_an_empty_list_and_auto_by_itself_load_nothing(hub):
    assert evaluated(surrogates=[]).surrogates is None
    assert not lb.run_attack(net(), IMAGES, LABELS, lb.Auto(), lb.Linf(), 5).surrogates
    assert not hub.loaded


def test_on_small_images_auto_loads_nothing_and_is_the_attack_from_queries_alone(hub, monkeypatch):
    monkeypatch.setattr(public, "LEAST_SIDE", 17)
    guided, alone = evaluated(), evaluated(surrogates=[])
    assert not hub.loaded
    assert torch.equal(guided.adversarial, alone.adversarial)
    assert repr(guided) == repr(alone)
    asked = lb.run_attack(net(), IMAGES, LABELS, lb.Surrogate("public"), lb.Linf(), 5)
    assert asked.surrogates == NAMES


@pytest.mark.parametrize(
    ("victim", "defences"), [(numpy_net, None), (net, [LabelsOnly()])], ids=["logits", "weights"]
)
def test_a_network_that_is_the_victim_is_left_out(hub, victim, defences):
    hub.models[NAMES[1]] = net()
    method = lb.Auto("public")
    result = lb.run_attack(victim(), IMAGES, LABELS, method, lb.Linf(), 5, defences=defences)
    assert result.surrogates == [NAMES[0], NAMES[2]]
    assert "white_box" not in codes(result)


def test_public_networks_can_join_your_own(hub):
    result = lb.run_attack(net(), IMAGES, LABELS, lb.Auto([finer_net(), "public"]), lb.Linf(), 5)
    assert result.surrogates == ["Sequential", *NAMES]


def test_offline_auto_goes_on_from_queries_alone_and_surrogate_stops(hub):
    hub.models.clear()
    found, alone = evaluated(), evaluated(surrogates=[])
    assert torch.equal(found.adversarial, alone.adversarial)
    assert (codes(found), found.surrogates) == (["no_public_networks"], None)
    with pytest.raises(ValueError, match="Can't download"):
        lb.run_attack(net(), IMAGES, LABELS, lb.Surrogate("public"), lb.Linf(), 5)


def test_offline_stops_the_gate_only_without_a_white_box_figure_or_a_forecast(hub):
    hub.models.clear()
    assert evaluated(min_robust_accuracy=0).gate == "passed"
    forecast = evaluated(numpy_net(), min_robust_accuracy=0)
    assert forecast.forecast
    assert (forecast.gate, codes(forecast)[0]) == ("passed", "no_public_networks")
    settings = {"defences": [InputNoise(1e-4)], "min_robust_accuracy": 0}
    others = codes(evaluated(numpy_net(), surrogates=[], **settings))
    neither = evaluated(numpy_net(), accept=others, **settings)
    assert (neither.forecast, neither.gate) == (None, "inconclusive")
    assert "see no_public_networks." in neither.gate_reason


def test_an_evaluation_keeps_the_networks_that_it_began_with(hub, toy_data, tmp_path, capsys):
    later = hub.models.pop(NAMES[2])
    assert evaluate(toy_data, tmp_path, "--data.sample=5") == 0
    hub.models[NAMES[2]] = later
    assert evaluate(toy_data, tmp_path) == 0
    figures = evaluation(tmp_path)
    assert (figures["images"], figures["surrogates"]) == (10, NAMES[:2])
    assert "no_public_networks" in [caution["code"] for caution in figures["cautions"]]
    stored = [json.loads(path.read_text()) for path in tmp_path.glob("runs/*/run.json")]
    assert len(stored) == 3
    assert len({manifest["heads"] for manifest in stored}) == 1
    assert f"guided by {', '.join(NAMES[:2])}." in (tmp_path / "report.html").read_text()
    assert verify(tmp_path) == 0
    del hub.models[NAMES[0]]
    assert evaluate(toy_data, tmp_path) == 2
    assert "Can't download" in capsys.readouterr().err


def test_a_download_is_announced_with_its_size_and_how_to_turn_it_off(monkeypatch, caplog):
    monkeypatch.setattr(public, "cached_folder", lambda *_: None)
    monkeypatch.setattr(public, "require_download", lambda *_: None)
    monkeypatch.setattr(public, "Timm", lambda name: lb.victims.Timm(name, pretrained=False))
    with caplog.at_level(logging.WARNING), torch.no_grad():
        network = public.load(NAMES[0], pictures(1, (1, 70, 600)))
    assert f"{NAMES[0]} (22 MB)" in caplog.text
    assert "set `surrogates` to '[]'" in caplog.text
    assert network.preprocessing.shape == (3, 128, 448)


def test_the_real_networks_guide_an_attack_on_grey_images_of_another_size():
    shape = (1, 64, 80)
    victim, images = net(shape), pictures(2, shape)
    result = lb.run_attack(
        victim, images, predictions(victim, images), lb.Auto("public"), lb.Linf(1e-4), 2
    )
    if "no_public_networks" in codes(result):
        pytest.skip("The Hugging Face hub can't be reached.")
    assert (result.surrogates, result.queries.tolist()) == (NAMES, [2, 2])
