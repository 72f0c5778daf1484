"""A value of `kwargs` may be a key, so no message, report or log shows one."""

import pytest

from lightning_bandits.__main__ import main
from tests.commands import evaluate, files, predict
from tests.toys import Eventful

KEY = "made-up-secret"
VICTIM = "--model.victim.factory=tests.test_secrets.remote", f"--model.victim.kwargs={{key: {KEY}}}"


def remote(key):
    return Eventful()


def surrogates(count):
    arguments = f"{{factory: tests.test_secrets.remote, size: 16, kwargs: {{key: {KEY}}}}}"
    listed = ", ".join([f"{{class_path: Factory, init_args: {arguments}}}"] * count)
    return "--model.method=Auto", f"--model.method.surrogates=[{listed}]"


@pytest.mark.parametrize("command", [predict, evaluate])
def test_only_the_stored_settings_hold_it(toy_data, tmp_path, monkeypatch, capfd, command):
    out, flags = (
        tmp_path / "out",
        (*VICTIM, "--data.limit=3", "--model.threat.epsilon=0.01", *surrogates(1)),
    )
    with monkeypatch.context() as patch:
        patch.setenv("TOY_EVENT", "raise")
        patch.setenv("TOY_AT", "16")
        assert command(toy_data, out, *flags) == 3
    assert command(toy_data, out, *flags) == 0
    assert command(toy_data, out, *flags, f"--model.victim.kwargs={{key: {KEY}-2}}") == 2
    assert command(toy_data, out, *flags, *surrogates(2)) == 2
    assert main(["verify", str(out), "--allow_import"]) == 0
    assert main(["report", str(out), f"--output={tmp_path}/page.html"]) == 0
    said = "".join(capfd.readouterr())
    assert f"command again, with --output {out}" in said
    assert "--model.victim.kwargs is not what" in said
    assert KEY not in said
    holders = [name for name, content in files(tmp_path).items() if KEY.encode() in content]
    assert {name.rpartition("/")[2] for name in holders} == {"config.yaml"}
