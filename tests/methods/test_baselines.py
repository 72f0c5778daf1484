from itertools import pairwise

import pytest
import scipy.fft
import torch

import lightning_bandits as lb
from lightning_bandits import run_attack
from lightning_bandits.core.rows import cosine
from lightning_bandits.methods.baselines.simba import dct_basis
from tests.toys import Watched, linear

WEIGHT = torch.randn(1, 3, 40, 40, generator=torch.Generator().manual_seed(0)) / 100
GREY, ZERO = torch.full((1, 3, 40, 40), 0.5), torch.zeros(1, dtype=torch.long)


def changes(method, threat, budget, weight=WEIGHT):
    """Each query of an attack that never succeeds, less the clean image."""
    victim = Watched(linear(weight, -100))
    run_attack(victim, GREY, ZERO, method, threat, budget)
    return victim.queries() - GREY


def test_square_starts_from_stripes_then_repaints_squares_that_shrink():
    start, *tries = changes(lb.Square(), lb.Linf(0.05), 80, 0 * WEIGHT)  # no try is ever kept
    assert torch.equal(start, start[:, :1].expand_as(start))
    torch.testing.assert_close(torch.stack(tries).abs(), torch.full((79, 3, 40, 40), 0.05))
    heights = [int((change != start).any(0).any(1).sum()) for change in tries]
    assert heights == [9] * 11 + [6] * 40 + [4] * 28  # √(p · 1600) for p = 0.05, 0.025, 0.0125


def test_l2_square_stays_on_the_sphere_and_gains():
    tries = changes(lb.Square(), lb.L2(1.0), 200)
    torch.testing.assert_close(tries.flatten(1).norm(dim=1), torch.ones(200))
    assert cosine(tries, WEIGHT)[-20:].mean() > cosine(tries, WEIGHT)[0] + 0.05


def test_simbas_basis_is_the_orthonormal_dct():
    basis = dct_basis(torch.arange(2 * 5 * 7), torch.zeros(1, 2, 5, 7).double())
    spectra = scipy.fft.dctn(basis.numpy(), axes=(2, 3), norm="ortho")
    torch.testing.assert_close(torch.tensor(spectra).flatten(1), torch.eye(70).double())


def test_simba_tries_each_low_frequency_once_both_ways_before_it_widens():
    tries = changes(lb.SimBA(frequencies=2, stride=1), lb.L2(5), 26, 0 * WEIGHT)
    torch.testing.assert_close(tries[::2], -tries[1::2])
    spectra = torch.tensor(scipy.fft.dctn(tries[::2].numpy(), axes=(2, 3), norm="ortho"))
    torch.testing.assert_close(spectra[:12, :, :2, :2].sum(0), torch.full((3, 2, 2), 0.2))
    assert spectra[12, :, :3, :3].sum() == pytest.approx(0.2, abs=1e-4)


@pytest.mark.parametrize(("sign", "queries_a_step"), [(1, 1), (-1, 2)])
def test_gfcs_follows_a_surrogate_or_its_mirror_image(sign, queries_a_step):
    tries = changes(lb.GFCS([linear(sign * WEIGHT)], step_size=0.1), lb.L2(5), 6)
    tries = tries[1:]  # the surrogates' sample comes first
    kept = tries[queries_a_step - 1 :: queries_a_step]
    for before, after in pairwise([0 * GREY[0], *kept]):
        torch.testing.assert_close(after - before, 0.1 * WEIGHT[0] / WEIGHT.norm())


@pytest.mark.parametrize("method", [lb.Square(), lb.Texture()])
def test_a_users_narrower_linf_threat_is_honoured(method):
    class Brighter(lb.Linf):
        def project(self, images, clean):
            return super().project(images, clean).maximum(clean)

    tries = changes(method, Brighter(0.05), 30)
    assert (tries.min(), tries.max()) == (0, pytest.approx(0.05, abs=1e-6))
