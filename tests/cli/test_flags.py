import functools
import subprocess
import sys
import typing
from types import SimpleNamespace

import pytest
import yaml

import lightning_bandits as lb
from lightning_bandits.__main__ import main
from lightning_bandits.cli.configs import shipped_configs
from lightning_bandits.cli.parser import Parser
from lightning_bandits.cli.predict import build_parser
from lightning_bandits.runs.describe import arguments
from lightning_bandits.victims import Factory, KServe
from tests.commands import REPO, predict

SHIPPED = sorted(path.stem for path in shipped_configs().glob("*.yaml"))
CONFIG = "# mine\nmodel:\n  method: Square\n  threat:\n    epsilon: 8/255\n  budget: 77\n"


shared_parser = functools.cache(build_parser)


def model(*argv):
    """The module's settings, side by side."""
    module = shared_parser().read(argv).model
    return SimpleNamespace(
        **vars(module.conditions), **vars(module.attack.rules), method=module.attack.method
    )


@pytest.mark.parametrize("name", SHIPPED)
def test_a_shipped_config_is_complete_and_gives_the_methods_defaults(name):
    built = model("--config", name)
    assert built.threat == (lb.L2(5) if name.startswith("l2") else lb.Linf(0.05))
    assert built.budget == 10_000
    expected = lb.Bandits([lb.Time()]) if name.endswith("_t") else type(built.method)()
    assert arguments(built.method) | {"tile": 1} == arguments(
        expected.resolve(built.threat, False)
    ) | {"tile": 1}


def test_the_papers_configs_hold_the_papers_values():
    def values(name, *keys):
        built = model("--config", name)
        assert (built.count, built.loss) == ("probes", "cross_entropy")
        return [getattr(built.method, key) for key in keys]

    keys = ("latent_lr", "step_size", "exploration", "probe")
    assert values("linf_td", *keys) == values("linf_t", *keys) == [100, 0.01, 1, 0.1]
    assert values("l2_td", *keys) == values("l2_t", *keys) == [0.1, 0.5, 0.01, 0.01]
    assert values("linf_nes", "pairs", "step_size", "probe") == [50, 0.01, 0.1]
    assert values("l2_nes", "pairs", "step_size", "probe") == [5, 0.3, 0.1]


@pytest.mark.parametrize("first", [[], ["--config", "linf_td"], ["--model.method", "Bandits"]])
@pytest.mark.parametrize("then", [["--model.method", "Square"], ["--config", "linf_square"]])
def test_another_method_drops_the_old_ones_settings(first, then):
    assert model(*first, *then).method.loss == "margin"


def test_another_threat_or_victim_drops_the_old_ones_settings():
    assert model("--config", "linf_td", "--model.threat", "L2").threat == lb.L2(5)
    flags = ["--model.victim.size=32", "--model.victim=Factory", "--model.victim.factory=a.b"]
    assert model(*flags).victim.size is None


def test_the_same_class_keeps_its_settings_and_later_values_win():
    flags = ["--config=linf_td", "--model.method.probe=0.5", "--model.method=Bandits"]
    built = model(*flags, "--model.threat.epsilon", "8/255", "--model.method.priors.size", "4")
    assert (built.method.probe, built.threat.epsilon) == (0.5, 8 / 255)
    assert list(built.method.priors) == [lb.Time(), lb.Tiles(4)]


@pytest.mark.parametrize(
    "content",
    [
        CONFIG.encode(),
        CONFIG.replace("\n", "\r\n").encode("utf-8-sig"),
        CONFIG.encode("utf-16"),
        CONFIG.replace("mine", "café").encode("cp1252"),
        CONFIG.replace("  ", "\t").encode(),
        CONFIG.replace("  ", "\xa0\xa0").encode(),
        b"---\n\ndata:\n" + CONFIG.encode() + b"\n\n",
    ],
)
def test_a_config_as_people_save_it_reads_like_a_clean_one(tmp_path, content):
    (tmp_path / "mine.yaml").write_bytes(content)
    built = model("--config", str(tmp_path / "mine.yaml"))
    assert (type(built.method), built.threat, built.budget) == (lb.Square, lb.Linf(8 / 255), 77)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--model.budgte", "5"], "Did you mean --model.budget?"),
        (["--epsilon", "0.1"], "Did you mean --model.threat.epsilon?"),
        (["--model.method.step_sise", "1"], "Did you mean --model.method.step_size?"),
        (["--model.method", "square"], "Did you mean Square?"),
        (["--model.victim", "resnet50"], "--model.victim.name resnet50"),
        (["--config", "linf_dt"], "Did you mean linf_t"),
        (["--model.threat.epsilon", "8"], "write 8/255"),
        (["--model.threat.epsilon", "much"], "epsilon"),
        (["--model.budget", "0"], "budget must be"),
        (["--model.budget", "many"], "model.budget"),
        (["--model.method.probe", "-1"], "probe must be"),
        (["--model.pixels", "uint8"], "linf_square"),
        (["--model.target", "9"], "0 to 4"),
        (["--model.target", "file"], "target column"),
        (["--trainer.precision", "bf16-mixed"], "float32"),
        (["--trainer.devices", "0"], "--trainer"),
        (["--trainer.num_nodes", "2"], "torchrun"),
        (["--data.root", "nowhere"], "nowhere"),
        (["--model.victim", "Timm", "--model.victim.name", "resnet81"], "resnet18"),
        (["--model.victim.factory", "tests.toys.numpy_net", "--config", "linf_pgd"], "white-box"),
        (["--trainer.limit_predict_batches", "2"], "use --data.limit"),
        (["--trainer.default_root_dir", "logs"], "--output"),
        (["--trainer.max_steps=9"], "--model.budget"),
        (["--trainer.gradient_clip_val=1"], "trains nothing"),
        (["--ckpt_path", "last.ckpt"], "--model.victim.checkpoint"),
        (["--trainer.logger", "CSVLogger"], "save_dir"),
        (["--model.method", "lightning_bandits.Method"], "must define init and step"),
        (["--model.method", "tests.toys.Watched"], "subclass of lightning_bandits.Method"),
        (["--model.method", "nowhere.Mine"], "working directory"),
        (["--model.threat", "MaskedLinf"], "--model.threat.mask"),
        (["stray"], "follows no flag"),
    ],
)
def test_bad_input_exits_2_with_a_few_lines_and_leaves_no_folder(
    toy_data, tmp_path, capsys, flags, words
):
    assert predict(toy_data, tmp_path / "run", *flags) == 2
    message = capsys.readouterr().err.partition("Error: ")[2]
    assert words in message
    assert len(message.splitlines()) <= 7
    assert not (tmp_path / "run").exists()


def test_a_section_that_stands_twice_is_not_dropped(tmp_path):
    (tmp_path / "mine.yaml").write_text(f"{CONFIG}model:\n  count: all\n")
    with pytest.raises(ValueError, match="`model:` stands twice"):
        model("--config", str(tmp_path / "mine.yaml"))


@pytest.mark.parametrize(
    "name", ["2024", "1e3", "my data #1", "a: b", "[old]", "yes", "C:\\data", "é=1"]
)
def test_a_path_stays_text(name):
    settings = shared_parser().read(["--output", name, "--data.root", name])
    assert settings.output == settings.data.root == name


def test_a_mistyped_config_key_names_the_file_and_the_nearest_key(tmp_path, capsys):
    (tmp_path / "mine.yaml").write_text(CONFIG.replace("budget", "buget"))
    assert main(["predict", "--config", str(tmp_path / "mine.yaml")]) == 2
    assert (
        "mine.yaml, model.buget is not a setting. Did you mean --model.budget?"
        in capsys.readouterr().err
    )


@pytest.mark.parametrize(
    ("argv", "words"),
    [
        (["predict", "--help"], "Most queries for one image"),
        (["predict", "--model.method.help", "Bandits"], "learning rate"),
        (["verify", "--help"], "--allow_import"),
        (["report", "--help"], "--reference"),
        (["study", "--help"], "sparsity"),
    ],
)
def test_help_explains(argv, words, capsys):
    assert main(argv) == 0
    assert words in " ".join(capsys.readouterr().out.split())


def test_print_config_gives_yaml(capsys):
    assert main(["predict", "--config", "l2_nes", "--print_config"]) == 0
    assert yaml.safe_load(capsys.readouterr().out)["model"]["method"]["init_args"]["pairs"] == 5


def test_the_top_level_help_imports_no_torch():
    code = (
        "from lightning_bandits.__main__ import *; main(['-h']); assert 'torch' not in sys.modules"
    )
    shown = subprocess.run([sys.executable, "-c", code], cwd=REPO, capture_output=True, check=True)
    assert b"predict" in shown.stdout


def test_a_class_may_be_named_by_the_path_of_its_own_module():
    flags = ["--model.victim=lightning_bandits.victims.onnx.Onnx", "--model.victim.path=m.onnx"]
    built = model(*flags, "--model.threat=lightning_bandits.core.threats.L2")
    assert (type(built.victim).__name__, built.threat) == ("Onnx", lb.L2(5))


def test_a_section_may_be_one_flag_or_a_file(tmp_path):
    section = "{budget: 7, method: {class_path: Square, init_args: null}}"
    (tmp_path / "model.yaml").write_text(section)
    for built in (model("--model", section), model("--model", str(tmp_path / "model.yaml"))):
        assert (built.budget, type(built.method)) == (7, lb.Square)


def test_a_value_of_the_wrong_type_names_its_flag_and_what_it_takes():
    with pytest.raises(ValueError, match=r"^--model\.victim\.size: .*'int'.*\n.*list"):
        model("--model.victim.size=large")


def test_hidden_flags_leave_the_help_and_are_still_read():
    parser = build_parser()
    parser.hide(["model.count"])
    assert "--model.budget" in parser.format_help()
    assert "--model.count" not in parser.format_help()
    assert parser.read(["--model.count=probes"]).model.attack.rules.count == "probes"


@pytest.mark.parametrize(
    ("owner", "flag", "rival", "meant"),
    [
        (Factory, "output_index=1", str | int, 1),
        (Factory, "abstain=3", str | float | int, 3),
        (KServe, "version=01", int | str, "01"),
    ],
)
def test_a_flag_means_the_same_whatever_union_another_class_has(owner, flag, rival, meant):
    for clear_cache in typing._cleanups:
        clear_cache()

    def other(setting: rival | None = None): ...

    parser, name = Parser(), flag.split("=")[0]
    parser.add_function_arguments(other, "other")
    parser.add_class_arguments(owner, skip={"factory", "url", "name"})
    assert repr(parser.parse_args([f"--{flag}"])[name]) == repr(meant)
