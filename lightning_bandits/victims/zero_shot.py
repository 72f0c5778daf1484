"""Classifiers that are made of an image-text model and the names of the classes."""

import json
import logging
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn.functional import normalize
from tqdm import tqdm

from lightning_bandits.core.isolation import full_float32
from lightning_bandits.core.unions import AbstainBy
from lightning_bandits.errors import InputError
from lightning_bandits.victims.base import CPU, Classifier, Outputs, Shape, Victim
from lightning_bandits.victims.extras import import_extra
from lightning_bandits.victims.pretrained import IMAGE_TEXT_TYPES, Pretrained
from lightning_bandits.victims.prompts import (
    DEFAULT_TEMPLATE,
    first_twins,
    read_templates,
    shown_name,
    words_for,
)
from lightning_bandits.victims.weights import fingerprint, weights_hash

log = logging.getLogger(__name__)

Tokens = dict[str, Tensor]  # the tokenizer's outputs for one template, each [classes, length]

_SIGLIP_TOKENS = 64
_TEXTS_AT_ONCE = 64
_FOR_CLASSIFIERS = "For an image classifier, use --model.victim Transformers."


@dataclass(frozen=True)
class ZeroShot(Victim):
    """An image-text model of the transformers library, such as CLIP or SigLIP, as a classifier.

    Args:
        name: A name on the Hugging Face hub, or a folder that `save_pretrained` wrote.
        templates: A prompt with {} for the class's name, or a list of them, whose embeddings
            are averaged.
        class_names: The classes, in the order of the labels. Unset: --data.class_names, or else
            the data's own names.
        abstain: The index of a class that stands for a rejection. `never` says that every class is
            a real one.
    """

    name: str
    templates: list[str] | str = DEFAULT_TEMPLATE
    class_names: list[str] | None = None
    abstain: AbstainBy = None
    outputs: Outputs = field(default="logits", init=False)

    def __post_init__(self) -> None:
        # As lists, so that a stored run doesn't depend on how they were written.
        object.__setattr__(self, "templates", read_templates(self.templates))
        if self.class_names is not None:
            words_for(self.class_names)
            object.__setattr__(self, "class_names", list(self.class_names))

    @property
    def needs_classes(self) -> bool:
        return self.class_names is None

    def with_classes(self, names: Sequence[str]) -> Self:
        """Its own `class_names` are kept, as other words for the same classes in the same order."""
        words = words_for(names)
        if self.class_names is None:
            return replace(self, class_names=list(names))
        own = {word.casefold(): index for index, word in enumerate(words_for(self.class_names))}
        moved = [word for i, word in enumerate(words) if own.get(word.casefold(), i) != i]
        if len(own) != len(words) or moved:
            counts = f"{len(own)} names against {len(words)}"
            fault = f"{moved[0]!r} has another place" if moved else counts
            raise InputError(
                f"The victim's class_names and the data's are not the same classes ({fault}). "
                "Give both in the order of the labels, or leave the victim's out."
            )
        return self

    def load(self, device: torch.device = CPU, shape: Shape | None = None) -> Classifier:
        if self.class_names is None:
            raise InputError(
                "ZeroShot needs the names of the classes, in the order of the labels. Give "
                "--data.class_names, or in Python ZeroShot(..., class_names=['cat', 'dog'])."
            )
        templates, words = read_templates(self.templates), words_for(self.class_names)
        parts = "its image processor and tokenizer"
        saved = Pretrained(self.name, "an image-text model", parts, "tokenizer_config.json")
        if saved.config.model_type not in IMAGE_TEXT_TYPES:
            raise InputError(
                f"{self.name} is of the type {saved.config.model_type}, but ZeroShot takes these "
                f"types of image-text model: {', '.join(IMAGE_TEXT_TYPES)}. {_FOR_CLASSIFIERS} "
                "For any other model, use --model.victim Factory."
            )
        preprocessing, tokens = saved.preprocessing(), _tokenized(saved, templates, words)
        model = saved.model("AutoModelForZeroShotImageClassification", _FOR_CLASSIFIERS)
        # Of the prompts and not their embeddings, whose last bits vary by machine.
        prompts = weights_hash([json.dumps([templates, words]).encode()], [])
        identity = f"{fingerprint(model)}-{prompts}"
        log.info(
            "Encoding %s prompts for %s classes, from %r to %r.", f"{len(tokens) * len(words):,}",
            f"{len(words):,}", templates[0].format(words[0]), templates[-1].format(words[-1]),
        )  # fmt: skip
        with torch.no_grad(), full_float32():
            texts = _class_embeddings(model.to(device), tokens)
            network = _ImageTower(model, texts)
        names = list(map(shown_name, self.class_names))
        return saved.classifier(network, preprocessing, names, identity).to(device)


class _ImageTower(nn.Module):
    """The model's `logits_per_image` for fixed texts. It takes the text tower out of `model`.

    Args:
        model: Of one of `IMAGE_TEXT_TYPES`.
        texts: Unit vectors [classes, D].
    """

    def __init__(self, model: Any, texts: Tensor) -> None:
        super().__init__()
        model.text_model = model.text_projection = None
        self.model = model
        self.head = nn.Linear(texts.shape[1], len(texts), device="meta")
        self.head.weight = nn.Parameter(texts * model.logit_scale.exp())
        self.head.bias = nn.Parameter(texts.new_zeros(len(texts)) + getattr(model, "logit_bias", 0))

    def forward(self, pixels: Tensor) -> Tensor:
        return self.head(_unit(self.model.get_image_features(pixel_values=pixels)))


def _tokenized(saved: Pretrained, templates: list[str], words: list[str]) -> list[Tokens]:
    siglip = saved.config.model_type == "siglip"
    for module in ("sentencepiece", "google.protobuf") if siglip else ():
        import_extra(module, "transformers")
    tokenizer = saved.read("AutoTokenizer")
    if len(tokenizer) <= len(tokenizer.all_special_tokens):  # made up, where the files are missing
        raise saved.unreadable("its tokenizer has no vocabulary.")
    # SigLIP reads a text's embedding at the last position, so it needs the padding of its training.
    padding = "max_length" if siglip else "longest"
    length = min(
        _SIGLIP_TOKENS if siglip else tokenizer.model_max_length,
        saved.config.text_config.max_position_embeddings,
    )
    found = []
    for template in templates:
        prompts = [template.format(word) for word in words]
        tokens = tokenizer(
            prompts, padding=padding, max_length=length, truncation=True, return_tensors="pt"
        )
        if twins := first_twins(map(tuple, tokens["input_ids"].tolist())):
            raise InputError(
                f"{saved.name} reads {prompts[twins[0]]!r} and {prompts[twins[1]]!r} as the same "
                f"text: it keeps only the first {length} tokens, and may not know some characters. "
                "Shorten --model.victim.templates, or give other --data.class_names."
            )
        found.append(dict(tokens))
    return found


def _class_embeddings(model: Any, tokens: list[Tokens]) -> Tensor:
    """[classes, D]: the mean of the templates' unit vectors, as a unit vector."""
    classes, parts = len(tokens[0]["input_ids"]), []
    total = len(tokens) * classes
    with tqdm(total=total, desc="Encoding", unit="prompt", disable=None, leave=False) as bar:
        for rows in torch.arange(classes).split(_TEXTS_AT_ONCE):
            vectors = []
            for texts in tokens:
                batch = {key: values[rows].to(model.device) for key, values in texts.items()}
                vectors.append(_unit(model.get_text_features(**batch)))
                bar.update(len(rows))
            parts.append(torch.stack(vectors).mean(0))
    return normalize(torch.cat(parts))


def _unit(features: Any) -> Tensor:
    """transformers 4 returns the embeddings [N, D] themselves, and 5 an object that holds them."""
    return normalize(getattr(features, "pooler_output", features))
