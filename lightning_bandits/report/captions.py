"""An example as one picture that explains itself."""

from functools import cache
from importlib.resources import files

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

from lightning_bandits.runs.pictures import as_picture, magnification, magnified

_LEAST_SIDE = 192  # pixels; small images are enlarged so that the words fit
_LINE, _GAP = 24, 4


def captioned_example(clean: Tensor, example: Tensor, label: str, prediction: str) -> np.ndarray:
    """The clean image, the magnified perturbation and the result, as uint8 [H, W, 3]."""
    change = example - clean
    panels = (
        (clean, "clean", label),
        (magnified(change), "perturbation", f"× {magnification(change):.3g}"),
        (example, "adversarial", prediction),
    )
    zoom = -(-_LEAST_SIDE // max(clean.shape[1:]))
    height, width = (zoom * side for side in clean.shape[1:])
    column = max(width, _LEAST_SIDE) + _GAP
    canvas = Image.new("RGB", (3 * column - _GAP, height + 2 * _LINE + _GAP), "white")
    draw = ImageDraw.Draw(canvas)
    for index, (image, *lines) in enumerate(panels):
        picture = as_picture(image).convert("RGB")
        canvas.paste(picture.resize((width, height), Image.Resampling.NEAREST), (index * column, 0))
        for row, (line, colour) in enumerate(zip(lines, ("#555", "black"), strict=True)):
            place = index * column + 2, height + 2 + row * _LINE
            draw.text(place, _fitted(line, column - 2 * _GAP), colour, _font())
    return np.array(canvas)


def _fitted(text: str, width: int) -> str:
    text = " ".join(text.split())[:80]
    while _font().getlength(text) > width:
        text = text[:-2] + "…"
    return text


@cache
def _font() -> ImageFont.FreeTypeFont:
    # Matplotlib's font has far more alphabets than Pillow's own.
    return ImageFont.truetype(str(files("matplotlib") / "mpl-data/fonts/ttf/DejaVuSans.ttf"), 18)
