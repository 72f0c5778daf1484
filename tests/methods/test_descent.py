import pytest
import torch

import lightning_bandits as lb
from lightning_bandits import estimate_gradient, run_attack
from lightning_bandits.core.rows import cosine
from tests.toys import linear

WEIGHT = torch.randn(1, 1, 4, 4, generator=torch.Generator().manual_seed(0))
GREY, ZEROS = torch.full((4, 1, 4, 4), 0.5).double(), torch.zeros(4, dtype=torch.long)


def estimate(method, rounds=1):
    """The margin of a linear model is linear, so finite differences of it are exact."""
    return estimate_gradient(linear(WEIGHT, -1), GREY, ZEROS, method, rounds)


def test_the_mean_of_nes_is_the_gradient():
    found = estimate(lb.NES(pairs=12, loss="margin"), rounds=150)
    assert (found.gradient.mean(0) - WEIGHT).norm() < 0.1 * WEIGHT.norm()
    assert found.queries.tolist() == [24 * 150] * 4


@pytest.mark.parametrize(
    ("method", "queries"),
    [
        (lb.LeastSquares(pairs=20, loss="margin"), 40),
        (lb.FiniteDifferences(loss="margin"), 17),
        (lb.PGD(loss="margin"), 1),
    ],
)
def test_an_estimator_with_enough_queries_is_exact(method, queries):
    found = estimate(method)
    torch.testing.assert_close(found.gradient, WEIGHT.expand(4, -1, -1, -1), atol=1e-3, rtol=0)
    assert found.queries.tolist() == [queries] * 4


def test_least_squares_on_few_probes_is_a_projection_of_the_gradient():
    found = estimate(lb.LeastSquares(pairs=5, loss="margin")).gradient
    assert (found.flatten(1).norm(dim=1) < WEIGHT.norm()).all()
    assert cosine(found, WEIGHT - found).abs().max() < 1e-4


def test_tiled_finite_differences_give_each_tiles_mean():
    found = estimate(lb.FiniteDifferences(tile=2, loss="margin")).gradient
    means = torch.nn.functional.avg_pool2d(WEIGHT, 2)
    torch.testing.assert_close(found[:1, :, ::2, ::2], means, atol=1e-4, rtol=0)


@pytest.mark.parametrize("method", [lb.FGSM(), lb.PGD()])
@pytest.mark.parametrize(("threat", "order"), [(lb.Linf(0.05), 1), (lb.L2(0.3), 2)])
def test_white_box_methods_reach_the_best_attack_on_a_linear_model(method, threat, order):
    reach = threat.epsilon * float(WEIGHT.norm(p=order))
    for share, fooled in ((0.99, True), (1.01, False)):
        result = run_attack(linear(WEIGHT, -share * reach), GREY, ZEROS, method, threat, 20)
        assert result.success.tolist() == [fooled] * 4


def test_white_box_methods_are_refused_without_gradients():
    with pytest.raises(ValueError, match="has none"):
        run_attack(lambda x: linear(WEIGHT, -1)(x).detach(), GREY, ZEROS, lb.PGD(), lb.Linf())


def test_the_size_of_a_pass_does_not_follow_the_number_of_probes():
    sizes = []

    def victim(images):
        sizes.append(len(images))
        return linear(WEIGHT, -100)(images)

    run_attack(victim, GREY[:1], ZEROS[:1], lb.NES(pairs=500), lb.Linf(), 1001)
    assert sum(sizes) == 1001 + 18
    assert max(sizes) == 10


def test_pgd_on_each_rival_reaches_a_class_whose_clean_score_hides_it():
    weights = torch.zeros(3, 768, dtype=torch.float64)
    weights[1, 0], weights[2, 1] = 1, 400  # only the last can win, and it starts 30 behind

    def victim(images):
        return (images.double().flatten(1) - 0.5) @ weights.T + torch.tensor([0, -1, -30])

    run = (victim, torch.full((1, 3, 16, 16), 0.5), torch.zeros(1, dtype=torch.long))
    assert not run_attack(*run, lb.PGD(loss="margin"), lb.Linf(0.1), 80).success
    result = run_attack(*run, lb.PGD(each_rival=True), lb.Linf(0.1), 80)
    assert result.success
    assert result.queries == 42  # the nearer rival's turn, a gradient, and the step
