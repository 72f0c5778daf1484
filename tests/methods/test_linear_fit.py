"""LinearFit on victims whose gradients, and so whose best attack, are known."""

import pytest
import torch

import lightning_bandits as lb
from lightning_bandits.api.estimation import endless_oracle
from lightning_bandits.core.answers.scorer import Scorer
from lightning_bandits.core.losses import Goal
from lightning_bandits.core.rows import Sparse, cosine, unit
from tests.commands import predict, records, scalars
from tests.toys import Watched, linear, net, pictures, predictions

SHAPE = (3, 16, 16)
GREY, FIRST = torch.full((1, *SHAPE), 0.5), torch.zeros(1, dtype=torch.long)


def noise(*shape, seed=0):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed))


def strided(classes):
    """Weights [classes, C, H, W] that are grey, and see one pixel in four."""
    weights = torch.zeros(classes, *SHAPE)
    weights[..., 1::2, ::2] = noise(classes, 1, 8, 8)
    return weights


def affine(weights, biases):
    return lambda x: (x.double() - 0.5).flatten(1) @ weights.double().flatten(1).T + biases


def fitted(model, method, rounds, images=GREY, threat=None):
    threat = threat or lb.L2(1.0)
    goal = Goal(torch.zeros(len(images), dtype=torch.long))
    oracle, ledger = endless_oracle(Scorer(model, "logits"), images, goal, "margin")
    rng = lb.Rng.for_images(0, range(len(images)), images.device)
    state = method.init(oracle, threat, rng)
    for _ in range(rounds):
        rng = lb.Rng(rng.next_keys())
        state = method.step(state, oracle, threat, rng)
    return state, ledger


def likeness(weight, method, rounds):
    state, _ = fitted(linear(weight, -999), method, rounds, torch.full((1, *weight.shape), 0.5))
    return cosine(method.estimate(state), weight[None]).item()


@pytest.mark.parametrize("pixels", ["float", "uint8"])
@pytest.mark.parametrize(("threat", "order"), [(lb.Linf(8 / 255), 1), (lb.L2(1.0), 2)])
def test_it_gets_as_far_as_the_best_attack_on_a_linear_victim_and_no_further(threat, order, pixels):
    weight, image = noise(*SHAPE), torch.full((1, *SHAPE), 128 / 255)
    best = threat.epsilon * weight.norm(p=order) + ((image - 0.5) * weight).sum()
    for share, status in ((0.93, "fooled"), (1.001, "survived")):
        victim = linear(weight, -share * best)
        result = lb.run_attack(victim, image, FIRST, lb.LinearFit(), threat, 1500, pixels=pixels)
        assert result.status == [status]


def test_it_aims_at_the_rival_that_can_be_reached_and_not_at_the_nearest():
    weights = unit(strided(3)) * torch.tensor([0, 0.1, 4]).view(3, 1, 1, 1)
    victim = affine(weights, torch.tensor([0, -1, -3.5]))
    result = lb.run_attack(victim, GREY, FIRST, lb.LinearFit(), lb.L2(1.0), 200)
    assert predictions(victim, result.adversarial) == 2
    assert not lb.run_attack(victim, GREY, FIRST, lb.LinearFit(rivals=1), lb.L2(1.0), 200).success


def test_a_target_must_pass_two_rivals_that_no_single_gradient_would_lower_together():
    pixels = torch.eye(768)[[0, 400]].view(2, *SHAPE)
    victim = affine(torch.cat([-10 * pixels, 0 * pixels[:1]]), torch.tensor([2.01, 2, 0]))
    result = lb.run_attack(victim, GREY, FIRST, lb.LinearFit(), lb.L2(0.3), 1500, targets=2)
    assert result.success  # both pixels must rise by 0.2, which takes 0.283


def test_learning_the_cells_finds_a_strided_victims_gradient_in_far_fewer_queries():
    weights = strided(10)
    victim, true = affine(weights, -torch.arange(10.0) * 99), weights[1:] - weights[:1]
    found = {}
    for cells in (True, False):
        state, ledger = fitted(victim, lb.LinearFit(lb.Waves(cells=cells)), rounds=9)
        found[cells] = cosine(state.fit.gradients[0], true).mean()
        assert ledger.queries <= 9 * 14
    assert found[True] > 0.95 > 0.7 > found[False]


def test_learning_the_spectrum_finds_a_gradient_that_the_prior_thinks_unlikely():
    stripes = noise(1, 17, 16).diff(dim=1).cumsum(2)  # fast down, and slow across
    weight = stripes.repeat_interleave(2, 1).repeat_interleave(2, 2).expand(3, -1, -1)
    learnt, fixed = (likeness(weight, lb.LinearFit(lb.Waves(spectrum=s)), 8) for s in (True, False))
    assert learnt > fixed + 0.05


def test_flips_find_a_pixel_that_has_no_slope_until_it_has_moved_far():
    def victim(images):
        values = images.double().flatten(1)
        lead = 100 * (values[:, 5] - 0.58).relu() - 1
        return torch.stack([0 * lead, lead], 1)

    image = torch.full((1, 1, 6, 6), 0.5)
    for flips in (True, False):
        result = lb.run_attack(victim, image, FIRST, lb.LinearFit(flips=flips), lb.Linf(0.1), 200)
        assert result.success == flips


def test_a_good_surrogate_supplies_the_gradient_and_a_useless_one_costs_one_round():
    weight = noise(*SHAPE)
    guided, misled = (
        lb.LinearFit(lb.SurrogateBasis([linear(other)]))
        for other in (weight, noise(*SHAPE, seed=1))
    )
    assert likeness(weight, guided, 4) > 0.9 > 0.4 > likeness(weight, lb.LinearFit(), 4)
    assert likeness(weight, misled, 21) > likeness(weight, lb.LinearFit(), 20) - 0.02


def test_the_victim_as_its_own_surrogate_marks_the_run_white_box():
    victim, images = net(), pictures(2)
    method = lb.LinearFit(lb.SurrogateBasis([victim]))
    result = lb.run_attack(victim, images, predictions(victim, images), method, lb.Linf(0.05), 20)
    assert [caution["code"] for caution in result.cautions] == ["white_box"]


def test_no_query_leaves_the_pixel_range_or_the_mask():
    victim, image, mask = Watched(linear(noise(*SHAPE), -99)), pictures(1), torch.eye(16).bool()
    lb.run_attack(victim, image, FIRST, lb.LinearFit(), lb.MaskedLinf(0.05, mask), 300)
    sent = victim.queries()
    assert ((sent >= 0) & (sent <= 1)).all()
    assert torch.equal((sent != image).any(0).any(0), mask)


def test_the_state_grows_with_neither_the_classes_nor_the_queries():
    image, weights = torch.full((1, 3, 224, 224), 0.5), noise(1000, 48)

    def victim(images):
        return torch.nn.functional.avg_pool2d(images, 56).flatten(1) @ weights.T

    def size(value):
        if isinstance(value, Sparse):
            return 0 if value.values is None else size(value.values)
        return sum(map(size, value)) if isinstance(value, tuple) else value.nbytes

    early, late = (size(fitted(victim, lb.LinearFit(), rounds, image)[0]) for rounds in (1, 4))
    assert early == late < 18 * image.nbytes


def test_a_basis_of_the_wrong_shape_is_named():
    class Flat(lb.Basis):
        def directions(self, fit, memory, rng):
            return fit.base, memory

    with pytest.raises(ValueError, match=r"basis Flat returned .* \[1, k, 3, 16, 16\]"):
        lb.run_attack(linear(GREY[0], -99), GREY, FIRST, lb.LinearFit(Flat()), lb.L2(1.0))


@pytest.mark.parametrize("settings", [{"rivals": 0}, {"probe": 0}, {"basis": lb.Time()}])
def test_a_bad_setting_is_named(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        lb.LinearFit(**settings)


def test_a_run_logs_its_cosine_and_resumes_with_its_basis(toy_data, tmp_path):
    flags = ["--model.method=LinearFit", "--model.method.basis.spectrum=false"]
    assert predict(toy_data, tmp_path, *flags, "--data.limit=3") == 0
    assert predict(toy_data, tmp_path, *flags) == 0
    assert "spectrum: false" in (tmp_path / "config.yaml").read_text()
    assert any(line["status"] == "fooled" for line in records(tmp_path))
    assert "cosine/mean" in scalars(tmp_path)
    assert predict(toy_data, tmp_path, flags[0]) == 2
