import logging

import pytest

from tests.data.fixtures import CLEAN, write_images


@pytest.fixture
def flat(tmp_path):
    return write_images(tmp_path / "images", CLEAN)


@pytest.fixture
def said(caplog):
    """What the data side logs, even after the CLI has set up logging its own way."""
    logger = logging.getLogger("lightning_bandits.data")
    caplog.set_level(logging.INFO, logger.name)
    logger.addHandler(caplog.handler)
    yield caplog
    logger.removeHandler(caplog.handler)
