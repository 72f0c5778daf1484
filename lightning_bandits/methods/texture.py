"""Texture: a bandit over oriented colour gratings and where to put them."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d, one_hot, softplus

from lightning_bandits.core.losses import LossName
from lightning_bandits.core.method import Method
from lightning_bandits.core.oracle import Answer, Oracle
from lightning_bandits.core.rng import Rng
from lightning_bandits.core.rows import norm, spread
from lightning_bandits.core.settings import require_positive
from lightning_bandits.core.threats import L2, Linf, Threat
from lightning_bandits.errors import InputError
from lightning_bandits.methods.arms import Arms, pick
from lightning_bandits.methods.patches import GRID, Patch, Style, style_for
from lightning_bandits.methods.search import keep_better
from lightning_bandits.priors.gratings import BANDS, FINE, FLAT, draw_gratings
from lightning_bandits.priors.windows import bell

MIDDLE = 0.25  # the deviation of the prior on where the object is
JITTER, ASPECT = 0.4, 0.8  # the logs of the most that a window's size and shape vary


class State(NamedTuple):
    image: Tensor
    loss: Tensor
    steps: Tensor
    swing: Tensor  # the usual size of a move's effect on the loss
    response: Tensor  # [N, bands]: how far each band moved the scores in the opening, or 0
    bands: Arms
    places: Arms
    room: Tensor  # [N, GRID * GRID]: each place's odds before any answer; 0 outside a mask


class Move(NamedTuple):
    image: Tensor
    band: Tensor
    places: Tensor  # [N, GRID * GRID]: how much its answer says about each place
    style: Style


@dataclass(frozen=True)
class Texture(Method[State]):
    """Our attack with no surrogate: random search over patches of colour gratings.

    Args:
        opening: Queries that try one grating on the whole image, before the patches start.
        size: A patch's side over the image's. Linf: 0.55 at first, then shrinking. L2: the
            deviation of its Gaussian window, 0.045.
        gratings: False leaves flat patches only.
        learn: Favour the gratings and places that this image's answers show to work.
        loss: The margin, or cross-entropy if targeted.
    """

    opening: int = 6
    size: float | None = None
    gratings: bool = True
    learn: bool = True
    loss: LossName | None = None

    def __post_init__(self) -> None:
        require_positive(size=self.size)
        if not isinstance(self.opening, int) or self.opening < 0:
            raise InputError(f"opening must be a whole number of 0 or more, not {self.opening!r}.")

    def resolve(self, threat: Threat, targeted: bool) -> Self:
        self.require_threat(threat, Linf, L2)
        return self.with_defaults(
            size=style_for(threat).size,
            loss="cross_entropy" if targeted else "margin",
        )

    def init(self, oracle: Oracle, threat: Threat, rng: Rng) -> State:
        clean, loss = oracle.clean, oracle.loss(oracle.clean_scores)
        free = threat.steepest(torch.ones_like(clean[:, :1])) != 0
        room = adaptive_avg_pool2d(free.double(), GRID).flatten(1)
        middle = loss.new_full((len(clean), 2), 0.5)
        central = bell(middle, torch.full_like(middle, MIDDLE), (GRID, GRID)).flatten(1)
        room = room * (1 + style_for(threat).centre_bias * central)
        response = loss.new_zeros(len(clean), len(BANDS))
        steps, swing = torch.zeros_like(oracle.goal.labels), torch.zeros_like(loss)
        arms = Arms.empty(response), Arms.empty(room)
        return State(clean, loss, steps, swing, response, *arms, room)

    def step(self, state: State, oracle: Oracle, threat: Threat, rng: Rng) -> State:
        move = self.propose(state, oracle.clean, threat, rng)
        answer = oracle.query(move.image)
        return self.update(state, move, answer, oracle, answer.answered)

    def propose(self, state: State, clean: Tensor, threat: Threat, rng: Rng) -> Move:
        """The next image to ask about."""
        assert self.size is not None
        style, opening = style_for(threat), state.steps < self.opening
        age = (state.steps - self.opening).clamp(min=0).double()
        band = pick(self._band_odds(state, style), rng)
        band = torch.where(opening, state.steps % len(BANDS), band)
        band = band if self.gratings else torch.full_like(band, FLAT)
        wave = draw_gratings(band, clean, rng)

        place = pick(self._place_odds(state, style), rng)
        centre = (torch.stack([place // GRID, place % GRID], 1) + rng.uniform(2).double()) / GRID
        jitter, aspect = JITTER * (2 * rng.uniform(1) - 1), ASPECT * (2 * rng.uniform(1) - 1)
        sides = self.size * torch.cat([jitter + aspect, jitter - aspect], 1).double().exp()

        if style.plaids and self.gratings:
            fine = pick(age.new_tensor(FINE).expand(len(age), -1), rng)
            plaid = ~opening & (rng.uniform() < style.plaids)
            wave = wave + draw_gratings(fine, clean, rng) * spread(plaid, clean)
        patch = Patch(wave, centre, sides, opening, age)
        image, places = style.paint(patch, state.image, clean, threat.epsilon)
        return Move(threat.project(image, clean), band, places.flatten(1).double(), style)

    def update(
        self, state: State, move: Move, answer: Answer, oracle: Oracle, asked: Tensor
    ) -> State:
        """Keeps the better image, and learns from the rows in `asked`, which tried `move`."""
        opening = state.steps < self.opening
        band = one_hot(move.band, len(BANDS)) * asked[:, None]
        shift = answer.scores - oracle.clean_scores
        response = norm(shift - shift.mean(1, keepdim=True))[:, None] * band * opening[:, None]

        patched = asked & ~opening
        gain = torch.where(patched, answer.loss - state.loss, 0)
        swing = torch.where(state.swing > 0, 0.9 * state.swing + 0.1 * gain.abs(), gain.abs())
        # Most moves fail, so a near miss earns something too.
        reward = softplus(gain / (swing + 1e-300), beta=3)
        image, loss, _ = keep_better(state.image, state.loss, answer)
        return State(
            image,
            loss,
            state.steps + 1,
            torch.where(patched, swing, state.swing),
            torch.maximum(state.response, response),
            state.bands.add(band * patched[:, None], reward, memory=200),
            state.places.add(move.places * patched[:, None], reward, move.style.memory),
            state.room,
        )

    def _band_odds(self, state: State, style: Style) -> Tensor:
        odds = state.loss.new_tensor(style.band_odds).expand_as(state.response)
        if not self.learn:
            return odds
        tried = state.response > 0
        mean = state.response.sum(1, keepdim=True) / tried.sum(1, keepdim=True)
        response = torch.where(tried, state.response / mean, 1)
        return odds * response * state.bands.promise(doubt=8)

    def _place_odds(self, state: State, style: Style) -> Tensor:
        if not self.learn:
            return state.room
        return state.room * state.places.promise(doubt=2) ** style.greed
