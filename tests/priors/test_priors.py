import pytest
import torch

import lightning_bandits as lb
from lightning_bandits import estimate_gradient, run_attack
from lightning_bandits.core.rows import cosine
from lightning_bandits.priors.chain import Chain
from lightning_bandits.surrogates.ensemble import Ensemble
from lightning_bandits.victims import Factory
from tests.toys import finer_net, linear, net, pictures, predictions

NOISE, OTHER = torch.randn(2, 1, 3, 24, 24, generator=torch.Generator().manual_seed(0)) / 10
GREY, ZEROS = torch.full((6, 3, 24, 24), 0.5), torch.zeros(6, dtype=torch.long)
BLOCKS = NOISE[..., :4, :4].repeat_interleave(6, 2).repeat_interleave(6, 3)
WAVE = torch.sin(torch.arange(24) * torch.pi / 4).expand(1, 3, 24, 24) / 10


def alignment(weight, *priors):
    found = estimate_gradient(linear(weight, -1), GREY, ZEROS, lb.Bandits(priors), 40)
    return cosine(found.gradient, weight).mean()


@pytest.mark.parametrize(
    ("weight", "prior"),
    [
        (BLOCKS, lb.Tiles(6)),
        (WAVE, lb.Spectrum(period=8, octaves=0.3)),
        (NOISE, lb.SurrogateGradient([linear(NOISE + OTHER)])),
    ],
)
def test_a_true_prior_sharpens_the_estimate(weight, prior):
    assert alignment(weight, lb.Time(), prior) > 2 * alignment(weight, lb.Time()) > 0


def test_the_bandits_surrogates_setting_is_that_prior():
    method = lb.Bandits(surrogates=["a"]).resolve(lb.Linf(), False)
    assert method.priors == [lb.Time(), lb.Tiles(), lb.SurrogateGradient(["a"])]
    assert method.resolve(lb.Linf(), False) == method


def test_without_the_time_prior_nothing_accumulates():
    assert alignment(BLOCKS, lb.Time(), lb.Tiles(6)) > 2 * alignment(BLOCKS, lb.Tiles(6))


@pytest.mark.parametrize(
    ("tiles", "side"), [(lb.Tiles(6), 50), (lb.Tiles(7), 43), (lb.Tiles(count=20), 20)]
)
def test_tiles_cover_a_side_that_they_do_not_divide(tiles, side):
    chain = Chain([tiles], (3, 299, 299))
    assert chain.latent_shape == (3, side, side)
    expanded = chain.expand(torch.arange(3.0 * side * side).view(1, 3, side, side))
    assert expanded.shape == (1, 3, 299, 299)
    assert len(expanded.unique()) == 3 * side * side


def test_a_surrogate_may_take_another_size():
    ensemble = Ensemble([Factory("tests.toys.net", size=16)])
    gradient = ensemble.gradient(0, pictures(2, (3, 24, 40)), torch.eye(5)[:2])
    assert gradient.shape == (2, 3, 24, 40)
    assert gradient.abs().sum() > 0


def test_gfcs_follows_a_surrogate_with_other_classes_through_its_head():
    images = pictures(40)
    arguments = net(), images, predictions(net(), images)
    related, unrelated = (
        run_attack(*arguments, lb.GFCS([surrogate], 0.5), lb.L2(1), 4).success.sum()
        for surrogate in (finer_net(), net(classes=40, seed=1))
    )
    assert related > 2 * unrelated


@pytest.mark.parametrize("tiles", [lb.Tiles(6), lb.Tiles(count=7)])
def test_tiles_expand_as_interpolation_does_and_know_their_length(tiles):
    chain = Chain([lb.Time(), tiles], (3, 32, 45))
    latent = torch.randn(2, *chain.latent_shape, generator=torch.Generator().manual_seed(0))
    expanded = torch.nn.functional.interpolate(latent, (32, 45))
    assert torch.equal(chain.expand(latent), expanded)
    torch.testing.assert_close(chain.length(latent), expanded.double().flatten(1).norm(dim=1))


def test_every_priors_memory_has_its_say():
    class Fading(lb.Prior):
        def remember(self, latent):
            return latent / 2

    for priors, kept in (([lb.Time(), Fading()], 0.5), ([Fading(), Fading()], 0.25), ([], 0)):
        assert torch.equal(Chain([lb.Tiles(1), *priors], (3, 24, 24)).remember(NOISE), kept * NOISE)
