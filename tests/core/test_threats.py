import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from lightning_bandits import L2, Linf, MaskedLinf
from tests.toys import pictures

CLEAN = pictures(3)


def wander(seed, scale):
    return CLEAN + scale * torch.randn(CLEAN.shape, generator=torch.Generator().manual_seed(seed))


@given(st.sampled_from([Linf, L2]), st.floats(0, 1), st.integers(0, 99), st.floats(0, 10))
def test_projection_and_rounding_land_inside(kind, epsilon, seed, scale):
    threat, images = kind(epsilon), wander(seed, scale)
    projected, rounded = threat.project(images, CLEAN), threat.quantize(images, CLEAN)
    assert threat.contains(projected, CLEAN).all()
    assert (threat.distance(projected, CLEAN) <= epsilon * (1 + 1e-6)).all()
    torch.testing.assert_close(threat.project(projected, CLEAN), projected)
    assert threat.contains(rounded, CLEAN).all()
    assert torch.equal((rounded * 255).round() / 255, rounded)


def test_rounding_keeps_nearly_all_of_an_l2_radius():
    threat, grey = L2(1.0), torch.full_like(CLEAN, 128 / 255)
    assert (threat.distance(threat.quantize(wander(0, 1), grey), grey) > 0.98).all()


@pytest.mark.parametrize("spoil", [0.0501, torch.nan])
def test_one_pixel_too_far_is_outside(spoil):
    grey = torch.full_like(CLEAN, 0.5)
    images = grey.clone()
    images[1, 2, 3, 4] += spoil
    assert Linf(0.05).contains(images, grey).tolist() == [True, False, True]


def test_fractions_are_read_and_uint8_floors_to_whole_levels():
    assert Linf("8/255").epsilon == 8 / 255
    assert Linf(0.05).for_uint8().epsilon == 12 / 255
    assert [Linf(n / 255).for_uint8().epsilon for n in range(256)] == [n / 255 for n in range(256)]


@pytest.mark.parametrize(
    ("epsilon", "fix"), [(8, "8/255"), (-1, "0 or more"), (np.nan, "finite"), ("8/0", "fraction")]
)
def test_a_bad_epsilon_is_refused_with_the_fix(epsilon, fix):
    with pytest.raises(ValueError, match=fix):
        Linf(epsilon)


@pytest.mark.parametrize(
    ("mode", "white"), [("1", 255), ("L", 255), ("L", 1), ("RGB", 255), ("P", 255)]
)
def test_a_mask_reads_the_same_however_it_is_saved(tmp_path, mode, white):
    region = np.arange(16 * 16).reshape(16, 16) % 3 == 0
    Image.fromarray((region * white).astype(np.uint8)).convert(mode).save(tmp_path / "mask.png")
    threat, grey = MaskedLinf(0.1, str(tmp_path / "mask.png")), torch.full_like(CLEAN, 0.5)
    assert np.array_equal(threat.project(grey + 1, grey)[0, 0] != 0.5, region)
    assert not threat.contains(grey + 0.01, grey).any()


def test_a_mask_of_another_size_is_refused():
    with pytest.raises(ValueError, match="Save the mask at that size"):
        MaskedLinf(0.1, torch.ones(4, 4)).project(CLEAN, CLEAN)
