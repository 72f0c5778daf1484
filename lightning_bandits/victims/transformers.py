"""Image classifiers from the transformers library."""

from dataclasses import dataclass

import torch

from lightning_bandits.core.unions import AbstainBy
from lightning_bandits.errors import InputError
from lightning_bandits.victims.base import CPU, Classifier, Outputs, Shape, Victim
from lightning_bandits.victims.pretrained import IMAGE_TEXT_TYPES, Pretrained
from lightning_bandits.victims.weights import fingerprint


@dataclass(frozen=True)
class Transformers(Victim):
    """An image classifier of the transformers library, with its processor's preprocessing.

    Args:
        name: A name on the Hugging Face hub, or a folder that `save_pretrained` wrote.
        outputs: Whether the model returns logits, probabilities or labels. `auto` detects it.
        abstain: How the model rejects an input: the index of its reject class, or nan. Labels of -1
            need no setting. `never` says that every class is a real one.
    """

    name: str
    outputs: Outputs = "auto"
    abstain: AbstainBy = None

    def load(self, device: torch.device = CPU, shape: Shape | None = None) -> Classifier:
        saved = Pretrained(self.name, "an image classifier", "its image processor")
        # A CLIP that was fine-tuned with a head keeps its type, as CLIPForImageClassification.
        headless = any(kind.endswith("Model") for kind in saved.config.architectures or ())
        if headless and saved.config.model_type in IMAGE_TEXT_TYPES:
            raise InputError(
                f"{self.name} is an image-text model, which has no classes of its own. Use "
                "--model.victim ZeroShot, which makes a classifier of it from class names."
            )
        preprocessing = saved.preprocessing()
        model = saved.model(
            "AutoModelForImageClassification",
            if_incomplete="Choose a model that was fine-tuned for classification.",
        )
        names = [str(model.config.id2label[index]) for index in sorted(model.config.id2label)]
        known = None if names[0] == "LABEL_0" else names
        return saved.classifier(model, preprocessing, known, fingerprint(model))
