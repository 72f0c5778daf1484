import sys

import pytest

from lightning_bandits.errors import InputError
from lightning_bandits.victims import KServe, Onnx, Transformers


@pytest.mark.parametrize(
    ("module", "extra"),
    [("transformers", "transformers"), ("onnxruntime", "onnx"), ("requests", "kserve")],
)
def test_a_missing_back_end_gives_the_command_that_installs_it(module, extra, server, monkeypatch):
    victims = {
        "transformers": Transformers("."),
        "onnx": Onnx("m"),
        "kserve": KServe(server.url, "m"),
    }
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=rf'pip install "\.\[{extra}\]"'):
        victims[extra].load()
