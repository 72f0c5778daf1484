import pickle

import numpy as np
import pytest
import torch
from PIL import Image

from lightning_bandits.victims import Preprocessing
from tests.victims.builders import photo


def test_an_image_of_the_input_size_is_left_alone():
    image = photo(12, 10)
    pixels = Preprocessing((3, 10, 12), crop_pct=0.5)(image)
    assert np.array_equal(pixels.permute(1, 2, 0), np.array(image))


@pytest.mark.parametrize("mode", ["1", "L", "LA", "P", "RGBA", "CMYK"])
@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("size", [(8, 6), (20, 30)])
def test_every_mode_becomes_the_victims(mode, channels, size):
    pixels = Preprocessing((channels, 6, 8))(Image.new("RGB", size, "white").convert(mode))
    assert torch.equal(pixels, torch.full((channels, 6, 8), 255, dtype=torch.uint8))


def test_sixteen_bits_are_scaled_and_not_clipped():
    image = Image.fromarray(np.full((4, 4), 100 * 257, np.uint16))
    assert Preprocessing((3, 4, 4))(image).unique().tolist() == [100]


def test_it_can_go_to_a_worker_after_use():
    preprocessing = Preprocessing((3, 8, 8), 0.9, "bicubic")
    pixels = preprocessing(photo())
    assert torch.equal(pickle.loads(pickle.dumps(preprocessing))(photo()), pixels)
