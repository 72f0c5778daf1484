"""What fits in a GPU's memory: the images in flight, and the passes."""

import pytest
import torch
from torch import nn

import lightning_bandits as lb
from lightning_bandits.errors import VictimError, is_out_of_memory
from lightning_bandits.session import batch_size_for
from lightning_bandits.surrogates.ensemble import Ensemble
from tests.simulated_gpu import GPU, simulated_gpus, without_cuda
from tests.toys import Watched, net, pictures, predictions

CLASSES, GIB = 10, 2**30
IMAGES = pictures()
LABELS = predictions(net(), IMAGES)


def hard_case(side, count):
    """A linear victim, and images of class 0 that only a large change can fool it on."""
    chance, values = torch.Generator().manual_seed(0), 3 * side * side
    layer = nn.Linear(values, CLASSES).double().requires_grad_(False)
    layer.weight.copy_(torch.randn(CLASSES, values, generator=chance) / values)
    layer.bias.copy_(0.01 * (torch.arange(CLASSES) == 0) - layer.weight.sum(1) / 2)
    images = 0.5 + 0.001 * torch.randn(count, 3, side, side, generator=chance)
    return nn.Sequential(nn.Flatten(), layer), images, torch.zeros(count, dtype=torch.long)


@without_cuda
@pytest.mark.parametrize(
    ("method", "side", "budget"),
    [
        (lb.FiniteDifferences(), 32, 12),
        (lb.LeastSquares(), 32, 102),
        (lb.LeastSquares(), 96, 102),
        (lb.LinearFit(), 32, 110),
        (lb.LinearFit(probe=0.6), 96, 50),
        (lb.LabelFit(), 32, 100),
        (lb.Auto(), 32, 250),
    ],
    ids=lambda value: value if isinstance(value, int) else type(value).__name__,
)
def test_a_footprint_is_above_the_peak_and_near_it(method, side, budget):
    model, images, labels = hard_case(side, 4)
    with simulated_gpus() as machine:
        model.to(GPU)
        weights = machine.allocated
        lb.run_attack(model, images, labels, method, lb.Linf(0.004), budget, batch_size=2)
    estimate = 2 * method.resolve(lb.Linf(), False).footprint(images.shape[1:]) * images.itemsize
    assert estimate / 3 < machine.peak - weights < estimate


def default_batch(method, side, memory, victim=None):
    with simulated_gpus(memory):
        like = torch.zeros(1, 3, side, side, device=GPU)
        return batch_size_for(victim, method.resolve(lb.Linf(), False), like)


@without_cuda
@pytest.mark.parametrize(
    ("method", "side", "sizes"),
    [
        (lb.Square(), 224, [64, 128, 128, 128]),
        (lb.Auto(), 224, [16, 32, 64, 128]),
        (lb.Auto(), 384, [8, 16, 32, 64]),
        (lb.Auto(), 32, [512, 1024, 2048, 4096]),
        (lb.LeastSquares(), 224, [16, 32, 64, 128]),
    ],
)
def test_the_default_batch_follows_the_memory_and_the_method(method, side, sizes):
    assert [default_batch(method, side, size * GIB) for size in (8, 16, 24, 80)] == sizes


@without_cuda
def test_the_default_batch_follows_the_footprint_of_a_users_method():
    class Hungry(lb.Square):
        def footprint(self, shape):
            return 2**24  # 64 MiB, and the images get half of the memory

    assert default_batch(Hungry(), 32, 3 * GIB) == 16


@without_cuda
def test_the_default_batch_counts_weights_and_what_the_guides_save():
    def guide(layers):
        return nn.Sequential(*(nn.Tanh() for _ in range(layers)), nn.Flatten())

    like = torch.zeros(1, 3, 32, 32)
    assert Ensemble([guide(2), guide(100)]).footprint(like) == 1.5 * 100 * like.nbytes
    assert Ensemble([nn.Sequential(guide(0), nn.Linear(3072, 9))]).footprint(like) < 2 * like.nbytes

    def size(layers, victim=None):
        return default_batch(lb.Surrogate([guide(layers)]), 32, GIB, victim)

    heavy = nn.Linear(2**13, 3 * 2**13, device="meta")  # three quarters of the memory
    assert (size(1), size(400), size(1, heavy)) == (256, 32, 64)


@without_cuda
def test_a_small_gpu_runs_fewer_images_at_once_with_the_same_results():
    def attack(memory, **options):
        model, images, labels = hard_case(16, 32)
        with simulated_gpus(memory):
            method, threat = lb.LeastSquares(), lb.Linf(0.02)
            return lb.run_attack(model.to(GPU), images, labels, method, threat, 102, **options)

    with pytest.raises(Exception, match="out of memory"):
        attack(2**24, batch_size=32)
    assert all(map(torch.equal, attack(2**24)[:3], attack(GIB)[:3]))


SHORTAGES = [
    "CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling `cublasCreate(handle)`",
    "cuDNN error: CUDNN_STATUS_INTERNAL_ERROR_DEVICE_ALLOCATION_FAILED",
    "cuFFT error: CUFFT_ALLOC_FAILED",
    "GET was unable to find an engine to execute this computation",
    "Unable to find a valid cuDNN algorithm to run convolution",
    "input tensor must fit into 32-bit index math",
    "Expected canUse32BitIndexMath(input) && canUse32BitIndexMath(output) to be true",
    "upsample_bilinear2d_nhwc only supports output tensors with less than INT_MAX elements",
]


class Cramped(Watched):
    def __init__(self, model, most, message=SHORTAGES[0]):
        super().__init__(model)
        self.most, self.message = most, message

    def forward(self, images):
        if len(images) > self.most:
            raise RuntimeError(self.message)
        return super().forward(images)


@pytest.mark.parametrize("message", SHORTAGES)
def test_each_of_cudas_shortages_halves_the_pass(message):
    victim = Cramped(net(), 3, message)
    result = lb.run_attack(victim, IMAGES, LABELS, lb.Square(), lb.Linf(), 5)
    assert len(victim.seen) == result.queries.sum() + len(IMAGES) + result.audit_passes


def test_other_errors_of_cuda_are_no_shortage():
    assert not is_out_of_memory(RuntimeError("CUDA error: CUBLAS_STATUS_EXECUTION_FAILED"))


def test_a_shortage_on_one_image_is_quoted_without_the_rest_of_the_error():
    victim = Cramped(net(), 0, f"{SHORTAGES[3]}, with key=hunter2")
    with pytest.raises(VictimError, match=r"single image \(unable to find an engine\)\. Free"):
        lb.run_attack(victim, IMAGES, LABELS, lb.Square(), lb.Linf(), 5)


@pytest.mark.parametrize(
    ("method", "budget"),
    [
        (lambda guide: lb.Surrogate([guide], first_steps=1), 5),
        (lambda guide: lb.GFCS([guide]), 5),
        (lambda guide: lb.LinearFit(lb.SurrogateBasis([guide])), 60),
    ],
    ids=["surrogate", "gfcs", "linear_fit"],
)
def test_a_guides_pass_is_halved_too(method, budget, caplog):
    def attack(guide):
        return lb.run_attack(net(), IMAGES, LABELS, method(guide), lb.L2(0.2), budget)

    result, expected = attack(Cramped(net(seed=1), 2)), attack(net(seed=1))
    assert "the surrogates go on with" in caplog.text
    assert expected.queries.all()
    assert all(map(torch.equal, result[:3], expected[:3]))
