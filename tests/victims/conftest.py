import json
import os
import sys

import pytest

from scripts.benchmark_victims import MLSERVER, mlserver
from tests.victims.builders import page_files, write_onnx
from tests.victims.mock_server import MockServer


@pytest.fixture(scope="package")
def mlserver_url(tmp_path_factory):
    """A real MLServer with the docs' model `mine`, and `bare`, which has no metadata."""
    if not MLSERVER.exists():
        reason = "MLServer is missing: run scripts/install_mlserver"
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
    folder = tmp_path_factory.mktemp("mlserver")
    write_onnx(folder / "model.onnx", ["n", 3, "h", "w"])
    files = page_files()
    settings = json.loads(files["model-settings.json"])
    (folder / "bare").mkdir()
    for place, changes in ((folder, {}), (folder / "bare", {"name": "bare", "inputs": []})):
        (place / "runtime.py").write_text(files["runtime.py"])
        (place / "model-settings.json").write_text(json.dumps(settings | changes))
    with mlserver(folder, "mine", "bare") as url:
        yield url


@pytest.fixture
def server(monkeypatch):
    monkeypatch.delenv("KSERVE_TOKEN", raising=False)
    mock = MockServer()
    yield mock
    mock.stop()


@pytest.fixture
def working_directory(tmp_path, monkeypatch):
    """An empty working directory whose modules are forgotten afterwards."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [entry for entry in sys.path if entry])
    yield tmp_path
    sys.modules.pop("my_models", None)
