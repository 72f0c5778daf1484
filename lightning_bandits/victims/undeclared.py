"""The settings shared by victims that don't declare their own preprocessing."""

from dataclasses import dataclass
from typing import Any

from lightning_bandits.core.unions import AbstainBy
from lightning_bandits.errors import InputError
from lightning_bandits.victims.base import ChannelOrder, Outputs, PerChannel, Shape, Victim
from lightning_bandits.victims.preprocessing import Preprocessing, height_and_width

DEFAULT_SHAPE = (3, 224, 224)

PartialShape = tuple[int | None, int | None, int | None]  # channels, height, width; None for any


@dataclass(frozen=True, kw_only=True)
class Undeclared(Victim):
    """A victim whose preprocessing the user states.

    Args:
        size: The input's side, or [height, width]. Default: the model's if fixed, else that of
            arrays, a data set or small pictures, else 224.
        channels: The input's channels. Default: the model's if fixed, else likewise, or 3.
        mean: Subtracted from pixels in [0, 1]. Leave it unset if the model normalises.
        std: Divides the pixels after that.
        crop_pct: The share of the resized image that the crop keeps; 0.875 is 224 of 256.
        interpolation: bilinear, bicubic, nearest, lanczos, box or hamming.
        crop_mode: center, squash or border.
        outputs: Whether the model returns logits, probabilities or labels. `auto` detects it.
        abstain: How the model rejects an input: the index of its reject class, or nan. Labels of -1
            need no setting. `never` says that every class is a real one.
        classes: Their number, for a model that returns labels or top-k indices. It is needed for
            random targets, and for over 1,000 classes.
        channel_order: bgr for a model that was trained on OpenCV's images. `mean` and `std` are
            in that order too.
    """

    size: int | list[int] | None = None
    channels: int | None = None
    mean: PerChannel = None
    std: PerChannel = None
    crop_pct: float = 1.0
    interpolation: str = "bilinear"
    crop_mode: str = "center"
    outputs: Outputs = "auto"
    classes: int | None = None
    channel_order: ChannelOrder = "rgb"
    abstain: AbstainBy = None

    @property
    def _stated(self) -> dict[str, Any]:
        """The settings that a `Classifier` takes as they are."""
        return {name: getattr(self, name) for name in ("mean", "std", "classes", "channel_order")}

    @property
    def stated_shape(self) -> PartialShape:
        height, width = (None, None) if self.size is None else height_and_width(self.size)
        return self.channels, height, width

    def _preprocessing(
        self, own: Shape | None, fixed: PartialShape = (None, None, None)
    ) -> Preprocessing:
        """Each dimension comes from the settings, the model (`fixed`) or the images (`own`)."""
        shape = []
        for setting, asked, needed, default in zip(
            ("channels", "size", "size"),
            self.stated_shape,
            fixed,
            own or DEFAULT_SHAPE,
            strict=True,
        ):
            if None not in (asked, needed) and asked != needed:
                raise InputError(
                    f"--model.victim.{setting} is {getattr(self, setting)}, but the model takes "
                    f"[channels, height, width] = {[n or 'any' for n in fixed]}. Leave it unset."
                )
            shape.append(asked if asked is not None else needed or default)
        channels, height, width = shape
        return Preprocessing(
            (channels, height, width),
            self.crop_pct,
            self.interpolation,
            self.crop_mode,
            guessed=not (self.size or own or all(fixed[1:])),
        )
