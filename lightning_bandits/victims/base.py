"""What every victim is: settings (`Victim`) that load into a model of pixels (`Classifier`)."""

import copy
import inspect
import logging
import math
import re
import traceback
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import chain
from typing import Any, Literal, Self

import torch
from torch import Tensor, nn

from lightning_bandits.core.answers.history import reset_of
from lightning_bandits.core.answers.readings import Outputs
from lightning_bandits.core.answers.unwrapping import doubt_about, element_of, unwrap
from lightning_bandits.core.isolation import made_current
from lightning_bandits.core.settings import require_choice, require_count
from lightning_bandits.core.unions import AbstainBy, OutputIndex
from lightning_bandits.errors import InputError, VictimError, is_out_of_memory
from lightning_bandits.redaction import redacted
from lightning_bandits.victims.preprocessing import Preprocessing
from lightning_bandits.victims.resetting import draws_new_weights

__all__ = ["Classifier", "Outputs", "PerChannel", "Preprocessing", "Victim"]

log = logging.getLogger(__name__)

PerChannel = float | list[float] | None
ChannelOrder = Literal["rgb", "bgr"]
Shape = tuple[int, int, int]
SECRET = {"secret": True}  # metadata of a field that is a dict: a run stores its keys alone
CPU = torch.device("cpu")

_WRONG_DEVICE = re.compile(r"device|cuda", re.I)
_WRONG_SHAPE = re.compile(r"shape|size|dimension|channel|height|width", re.I)


class Classifier(nn.Module):
    """A frozen model in eval mode, from pixels in [0, 1] to its raw outputs.

    Args:
        model: A module or any callable. It gets `(images - mean) / std`.
        name: What to call it in messages.
        preprocessing: How pictures become its input.
        mean: One number, or one for each channel.
        std: Likewise.
        class_names: The name of each output, if that is really known.
        classes: Their number, for a model that names them by index. Unset: that of `class_names`.
        differentiable: Whether gradients reach the pixels.
        fingerprint: A hash of the weights, so that a resumed run notices another model.
        channel_order: With `bgr` the channels are reversed, before `mean` and `std` apply.
        output_index: The place or key of the scores, for a model that returns several things.
    """

    mean: Tensor | None
    std: Tensor | None
    copies_its_input = True
    hidden_weights = 0  # the number of weights outside torch, as far as it is known
    secrets: object = None  # values to take out of the model's own error messages
    remarks: Sequence[str] = ()  # on how it was loaded, where another way is conceivable
    gradients_known = True  # if not, `differentiable` is a guess until it is found out
    flat = False  # gradients come back, but they are all zero or not finite
    fed_by: str | None = None  # the file that sets the preprocessing, where no flag does
    declares_input = True  # if not, the images' own size serves in place of `preprocessing`

    def __init__(
        self,
        model: Callable[[Tensor], Any],
        *,
        name: str,
        preprocessing: Preprocessing,
        mean: float | Sequence[float] | None = None,
        std: float | Sequence[float] | None = None,
        class_names: list[str] | None = None,
        differentiable: bool = True,
        classes: int | None = None,
        fingerprint: str | None = None,
        channel_order: ChannelOrder = "rgb",
        output_index: OutputIndex = None,
    ) -> None:
        super().__init__()
        self.model = model
        self.name = name
        self.preprocessing = preprocessing
        require_count(classes=classes)
        require_choice("channel_order", channel_order, ("rgb", "bgr"))
        if channel_order == "bgr" and preprocessing.shape[0] != 3:
            raise InputError("--model.victim.channel_order bgr needs 3 channels. Leave it unset.")
        self.channel_order, self.output_index = channel_order, output_index
        self.class_names = class_names
        self.classes = classes or len(class_names or ()) or None
        self.differentiable = differentiable
        self.fingerprint = fingerprint
        self.startup_passes = 0  # images that loading and the test for gradients have sent
        self.training = False
        self._answered = self._reset_is_safe = False
        self._freeze()

        weights = chain(self.parameters(), self.buffers())
        self.input_dtype = next((w.dtype for w in weights if w.is_floating_point()), torch.float32)
        dtype = torch.promote_types(self.input_dtype, torch.float32)
        for setting, values in (("mean", mean), ("std", std)):
            statistic = per_channel(setting, values, preprocessing.shape[0], dtype)
            self.register_buffer(setting, statistic, persistent=False)

    @property
    def pixel_dtype(self) -> torch.dtype:
        """What pixels are rounded to on their way into the model."""
        return getattr(self.model, "sent_dtype", self.input_dtype)

    @property
    def retries(self) -> int:
        """Requests that were sent again. Only a served model has any."""
        return 0

    @property
    def stateful(self) -> bool:
        """Whether the model has a `reset()`, and so may remember its queries."""
        return bool(reset_of(self) or reset_of(self.model))

    def forget(self) -> None:
        """Calls a stateful model's `reset()`."""
        if not (reset := reset_of(self) or reset_of(self.model)):
            return
        try:
            if self._reset_is_safe:
                reset()
            else:
                self._reset_is_safe = not draws_new_weights(self, reset)
        except (Exception, SystemExit) as error:
            said = f"The reset() of {self.name} failed: {brief(error, self.secrets)}"
            raise VictimError(said) from cause(error, self.secrets)
        if not self._reset_is_safe:
            raise InputError(
                f"The reset() of {self.name} draws new weights, so they were put back. A victim's "
                "reset() must only forget its queries, and is called before each image. Rename it, "
                "or hide it by giving torch.nn.Sequential(model) as the victim."
            )

    def train(self, mode: bool = True) -> Self:
        """Does nothing: no trainer may switch a victim's dropout or batch statistics on."""
        return self

    def forward(self, images: Tensor) -> Tensor:
        """Maps [N, C, H, W] in [0, 1] to the model's outputs, on the images' device."""
        pixels = images if self.differentiable else images.detach()
        # The copy keeps a model that works in place from changing the caller's images.
        pixels = pixels.to(torch.promote_types(self.input_dtype, torch.float32), copy=True)
        if self.channel_order == "bgr":
            pixels = pixels.flip(1)
        if self.mean is not None:
            pixels.sub_(self.mean)
        if self.std is not None:
            pixels.div_(self.std)
        try:
            answer = self.model(pixels.to(self.input_dtype))
        except (Exception, SystemExit) as error:
            if isinstance(error, InputError | VictimError) or is_out_of_memory(error):
                raise
            raise self._explain(error, images) from cause(error, self.secrets)
        if self.output_index is not None:
            answer = element_of(answer, self.output_index, self.name)
        elif not self._answered and (doubt := doubt_about(answer)):
            log.warning("%s To choose another, set `output_index`.", doubt)
        self._answered = True
        return unwrap(answer, self.name, self.classes, len(images) == 1).to(images.device)

    def _freeze(self) -> None:
        if isinstance(self.model, nn.Module):
            with suppress(NotImplementedError):  # an exported program's mode is fixed
                self.model.eval()
        for parameter in self.parameters():
            parameter.requires_grad_(False)

    def _explain(self, error: BaseException, images: Tensor) -> Exception:
        said = brief(error, self.secrets)
        if not self._answered and _WRONG_DEVICE.search(str(error)):
            return InputError(
                f"{self.name} failed on its first input, which is on {images.device}: "
                f"{said}\nReturn a module, which is moved there, or have the function move "
                "its input. --trainer.accelerator chooses the device."
            )
        if not self._answered and _WRONG_SHAPE.search(str(error)):
            return InputError(
                f"{self.name} failed on its first input, of shape {list(images.shape)}: "
                f"{said}\nIf it takes another shape, set --model.victim.size "
                "(a number or [height, width]) and --model.victim.channels."
            )
        return VictimError(f"{self.name} failed: {said}")


class Victim(ABC):
    """The model under attack.

    These settings are cheap to build; `load` does the work.
    """

    outputs: Outputs
    abstain: AbstainBy = None

    @abstractmethod
    def load(self, device: torch.device = CPU, shape: Shape | None = None) -> Classifier:
        """Builds the classifier. A subclass that needs neither argument may define `load(self)`.

        Args:
            device: Where it will run. `load_on` moves it there afterwards.
            shape: Channels, height and width of the images, if they come as arrays. It is used
                where neither the model nor a setting fixes the input's shape.
        """

    def load_on(self, device: torch.device, shape: Shape | None = None) -> Classifier:
        """The classifier on `device`, which is also what a bare `.cuda()` in `load` means."""
        takes = inspect.signature(self.load).parameters
        with made_current(device):
            if "device" in takes and "shape" in takes:
                return self.load(device=device, shape=shape).to(device)
            return self.load().to(device)

    def abstaining(self, abstain: AbstainBy) -> Self:
        """A copy with that setting."""
        object.__setattr__(other := copy.copy(self), "abstain", abstain)
        return other

    @property
    def needs_classes(self) -> bool:
        """Whether it can't be loaded until `with_classes` has named its classes."""
        return False

    def with_classes(self, names: Sequence[str]) -> Self:
        """The victim for data with these classes, where label i is called `names[i]`.

        A model whose classes were fixed in training ignores them.
        """
        return self

    def imports(self) -> str | None:
        """The user's code that `load` would import and run, if any."""
        return None


def brief(error: BaseException, secrets: object = None) -> str:
    """Another library's error as one line, without the values in `secrets`."""
    text = " ".join(redacted(str(error), secrets).split())
    return f"{type(error).__name__}: {text[:300]}{'...' if len(text) > 300 else ''}"


def cause(error: BaseException, secrets: object) -> BaseException | None:
    """What to `raise ... from`: the error, unless its traceback would show a secret."""
    shown = "".join(traceback.format_exception(error))
    return error if redacted(shown, secrets) == shown else None


def per_channel(
    setting: str, values: float | Sequence[float] | None, channels: int, dtype: torch.dtype
) -> Tensor | None:
    """A mean or std, checked, as [1, C, 1, 1] or [1, 1, 1, 1]."""
    if values is None:
        return None
    numbers = list(values) if isinstance(values, Sequence) else [values]
    if len(numbers) not in (1, channels) or not all(map(math.isfinite, numbers)):
        raise InputError(
            f"`{setting}` must be one finite number, or one for each of the "
            f"{channels} channels, not {numbers}."
        )
    if setting == "std" and min(numbers) <= 0:
        raise InputError(f"`std` must be above 0, not {numbers}.")
    if setting == "mean" and max(numbers) > 10:  # some processors shift by more than 1
        raise InputError(
            f"`mean` {numbers} is for pixels from 0 to 255, but images are in "
            "[0, 1]. Divide both mean and std by 255."
        )
    return torch.tensor(numbers, dtype=dtype).view(1, -1, 1, 1)
