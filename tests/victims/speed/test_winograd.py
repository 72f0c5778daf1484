import pytest
import torch
from torch import nn

from lightning_bandits.victims.speed.winograd import WinogradConvolution, suits


@pytest.mark.parametrize("bias", [True, False])
@pytest.mark.parametrize("shape", [(3, 7, 7), (1, 14, 14), (2, 9, 22), (12, 1, 1), (1, 16, 12)])
@torch.no_grad()
def test_it_is_the_same_convolution_at_any_size(shape, bias):
    torch.manual_seed(0)
    layer = nn.Conv2d(5, 7, 3, padding=1, bias=bias).double()
    features = torch.randn(shape[0], 5, *shape[1:], dtype=torch.float64)
    expected, fast = layer(features), WinogradConvolution(layer)
    fast.direct = None
    torch.testing.assert_close(fast(features), expected, rtol=0, atol=1e-12)


@torch.no_grad()
def test_float32_rounds_little():
    torch.manual_seed(0)
    layer, features = nn.Conv2d(128, 128, 3, padding=1), torch.randn(2, 128, 14, 14).relu()
    found = WinogradConvolution(layer)(features)
    expected = layer.double()(features.double())
    assert (found - expected).abs().max() < 5e-6 * expected.abs().max()


@pytest.mark.parametrize(
    "other", [{"stride": 2}, {"padding": 0}, {"dilation": 2}, {"groups": 2}, {"kernel_size": 5}]
)
def test_other_geometries_are_left_alone(other):
    usual = {"kernel_size": 3, "padding": 1}
    assert suits(nn.Conv2d(128, 128, **usual))
    assert not suits(nn.Conv2d(128, 128, **usual | other))
