"""Victims from the timm library."""

import difflib
import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from lightning_bandits.core.settings import require_count
from lightning_bandits.core.unions import AbstainBy
from lightning_bandits.errors import InputError
from lightning_bandits.victims.base import (
    CPU,
    ChannelOrder,
    Classifier,
    Outputs,
    PerChannel,
    Shape,
    Victim,
    brief,
)
from lightning_bandits.victims.checkpoints import load_checkpoint, normaliser_in, read_checkpoint
from lightning_bandits.victims.hub import cached_folder, require_download
from lightning_bandits.victims.preprocessing import Preprocessing, height_and_width
from lightning_bandits.victims.weights import fingerprint, seeded

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Timm(Victim):
    """A timm model, with the preprocessing that it declares.

    Args:
        name: A timm name with its weight tag, `hf-hub:OWNER/NAME` or `local-dir:FOLDER`.
        checkpoint: A file of your own weights for this architecture.
        num_classes: The checkpoint's number of classes. Default: read from the checkpoint.
        pretrained: False gives seeded random weights, for tests. A checkpoint overrides it.
        size: The input's side, or [height, width]. Default: the model's; with a checkpoint, that
            of arrays, a data set or small pictures.
        channels: The input's channels. Default: the model's.
        mean: Subtracted from pixels in [0, 1]. Default: the checkpoint's, else the model's.
        std: Divides the pixels after that. Default: likewise.
        crop_pct: The share of the resized image that the crop keeps. Default: the model's.
        interpolation: bilinear, bicubic, nearest, lanczos, box or hamming. Default: the model's.
        crop_mode: center, squash or border. Default: the model's.
        outputs: Whether the model returns logits, probabilities or labels. `auto` detects it.
        abstain: How the model rejects an input: the index of its reject class, or nan. Labels of -1
            need no setting. `never` says that every class is a real one.
        channel_order: bgr for weights that were trained on OpenCV's images.
    """

    name: str = "resnet18.a1_in1k"
    checkpoint: str | None = None
    num_classes: int | None = None
    pretrained: bool = True
    size: int | list[int] | None = None
    channels: int | None = None
    mean: PerChannel = None
    std: PerChannel = None
    crop_pct: float | None = None
    interpolation: str | None = None
    crop_mode: str | None = None
    outputs: Outputs = "auto"
    channel_order: ChannelOrder = "rgb"
    abstain: AbstainBy = None

    def load(self, device: torch.device = CPU, shape: Shape | None = None) -> Classifier:
        from timm.data import resolve_data_config

        require_count(num_classes=self.num_classes)
        state = read_checkpoint(Path(self.checkpoint).expanduser()) if self.checkpoint else None
        published = self.pretrained and state is None
        name, config, overlay = self._locate(published)
        declared = resolve_data_config(pretrained_cfg=config)
        channels = declared["input_size"][0] if self.channels is None else self.channels
        # A user's weights may be for any size, unless the architecture fixes one.
        free = not (published or self.size or config.get("fixed_input_size"))
        own = shape if free else None
        usual = (own or declared["input_size"])[1:]
        size = height_and_width(usual if self.size is None else self.size)
        preprocessing = Preprocessing(
            (channels, *size),
            declared["crop_pct"] if self.crop_pct is None else self.crop_pct,
            self.interpolation or declared["interpolation"],
            self.crop_mode or declared["crop_mode"],
            guessed=free and not own,
        )

        classes = self.num_classes or (_classes_in(state, config) if state else None)
        if published and classes not in (None, config.get("num_classes")):
            raise InputError(
                f"{self.name} has weights for {config.get('num_classes')} classes, so a head for "
                f"{classes} would be random. Give your weights with --model.victim.checkpoint."
            )
        resized = self.size is not None and config.get("fixed_input_size")
        model = self._create(
            name,
            pretrained=published,
            pretrained_cfg_overlay=overlay,
            num_classes=classes,
            in_chans=self.channels,
            img_size=size if resized else None,
        )
        if model.num_classes == 0:
            raise InputError(
                f"{self.name} gives features, not class scores. Choose weights with a classifier "
                "head, such as those whose tag ends in in1k."
            )
        if state is None and not published:
            log.warning("%s has RANDOM weights, since pretrained is false.", self.name)
        others = {} if state is None else load_checkpoint(model, state, self.name)
        stated = {key: v for key, v in (("mean", self.mean), ("std", self.std)) if v is not None}
        stored = normaliser_in(others, channels) if len(stated) < 2 else {}
        values = declared | stored | stated
        if any(len(values[key]) not in (1, channels) for key in {"mean", "std"} - stated.keys()):
            raise InputError(
                f"{self.name} declares no mean and std for {channels} channel(s). "
                "Give those it was trained with: --model.victim.mean and --model.victim.std."
            )
        mean = values["mean"]
        fill = (mean,) if isinstance(mean, int | float) else tuple(mean)
        classifier = Classifier(
            model,
            name=self.name,
            preprocessing=replace(preprocessing, fill=fill),
            mean=mean,
            std=values["std"],
            class_names=_class_names(config) if published else None,
            fingerprint=fingerprint(model),
            channel_order=self.channel_order,
        )
        if stored:
            classifier.remarks = ["The mean and std are those of the checkpoint's normaliser."]
            log.info("%s", *classifier.remarks)
        return classifier

    def _locate(self, published: bool) -> tuple[str, dict[str, Any], dict[str, Any] | None]:
        """The name to create, its config, and an overlay that points to cached weights."""
        import timm

        source, _, place = self.name.partition(":")
        if source in ("hf-hub", "hf_hub", "local-dir"):
            if source == "local-dir":
                folder: Path | None = Path(place).expanduser()
            elif not (folder := cached_folder(place, "config.json", "model.safetensors")):
                require_download(place, "config.json")
            name = f"local-dir:{folder}" if folder else self.name
            try:
                return name, timm.models.resolve_model_input_args(name)["pretrained_cfg"], None
            except Exception as error:
                raise InputError(
                    f"{self.name} has no config.json of timm's ({brief(error)}).\n"
                    "For a transformers model, use --model.victim Transformers."
                ) from error

        try:
            found = timm.models.get_pretrained_cfg(self.name)
        except RuntimeError:  # a known architecture with an unknown tag
            found = None
        if found is None or not timm.is_model(self.name):
            raise _unknown(self.name)
        config, overlay = found.to_dict(), None
        if published and not found.has_weights:
            raise InputError(
                f"timm has no weights for {self.name}. Give yours with --model.victim.checkpoint."
            )
        if published and found.tag and "." not in self.name:
            log.info("%s means %s.%s in this timm release.", self.name, self.name, found.tag)
        if published and found.hf_hub_id and not found.hf_hub_filename:
            if folder := cached_folder(found.hf_hub_id, "model.safetensors"):
                overlay = {"file": str(folder / "model.safetensors"), "custom_load": False}
            elif not cached_folder(found.hf_hub_id, "pytorch_model.bin"):
                require_download(found.hf_hub_id, "config.json")
        return self.name, config, overlay

    def _create(self, name: str, **arguments: Any) -> Any:
        import timm

        try:
            with seeded():
                return timm.create_model(name, **arguments)
        except Exception as error:
            raise InputError(
                f"Can't load {self.name}: {brief(error)}\nCheck --model.victim.name and the "
                "connection, or give local weights with --model.victim.checkpoint."
            ) from error


def _unknown(name: str) -> InputError:
    import timm

    if "/" in name or Path(name).is_file():
        return InputError(
            f"timm has no model {name!r}. Write hf-hub:{name} for a timm model on the hub, or "
            f"local-dir:{name} for a folder. A file of weights is --model.victim.checkpoint, "
            "and a transformers model needs --model.victim Transformers."
        )
    tagged = timm.list_pretrained()
    known = tagged if "." in name else timm.list_models()
    known = [other for other in tagged if other.startswith(name.split(".")[0] + ".")] or known
    nearest = difflib.get_close_matches(name.lower(), known, n=4, cutoff=0.4)
    hint = f"The nearest are {', '.join(nearest)}." if nearest else "See timm.list_pretrained()."
    return InputError(f"--model.victim.name: timm has no model {name!r}. {hint}")


def _classes_in(state: Mapping[str, Tensor], config: Mapping[str, Any]) -> int | None:
    heads = config.get("classifier") or "fc"
    weight = f"{heads if isinstance(heads, str) else heads[0]}.weight"
    keys = [key for key in state if key == weight or key.endswith(f".{weight}")]
    return len(state[min(keys, key=len)]) if keys else None


def _class_names(config: Mapping[str, Any]) -> list[str] | None:
    from timm.data import ImageNetInfo, infer_imagenet_subset

    if names := config.get("label_names"):
        if isinstance(names, Mapping):
            return [str(names.get(str(i), names.get(i, i))) for i in range(config["num_classes"])]
        return [str(name) for name in names]
    subset = infer_imagenet_subset(dict(config))
    if subset is None:
        return None
    info = ImageNetInfo(subset)
    return [info.index_to_description(index) for index in range(info.num_classes())]
