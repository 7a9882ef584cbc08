"""Pictures of a worst distribution. Pillow draws them, since importing matplotlib would slow every run."""

from __future__ import annotations

import io
from collections.abc import Mapping, Sequence

from PIL import Image, ImageDraw, ImageFilter, ImageFont
from torch import Tensor

from torchrcc.results.formatting import likeliest_first, number, percent, scenario_table, telling_columns

MOST_PARAMETERS = 10
MOST_SCENARIOS = 100  # of those that fail, and of those that do not
# The layout is in the pixels of TensorBoard's card, which has room for this many parameters.
ROWS_IN_A_CARD = 5
_WIDTH, _HEIGHT, _LEFT, _RIGHT, _TOP, _ROW = 350, 215, 132, 322, 50, 34
_FONT_SIZE, _LARGEST_RADIUS, _LEAST_RADIUS = 13, 11, 3
# A picture has this many pixels to each of the card's, for screens that have more too.
SCALE = 3
# TensorBoard shrinks a picture by dropping pixels, so each takes in a little of its neighbours.
_SPREAD = 0.6
_PAPER, _INK, _AXIS, _HOLDS, _FAILS = "#ffffff", "#101010", "#b0b0b0", "#3b75af", "#d62728"


def distribution_pictures(
    title: str, atoms: Mapping[str, Tensor], weights: Tensor, failing: Tensor
) -> list[bytes]:
    """PNGs with an axis for each parameter, and on it a disc for each scenario, its area the probability."""
    names, values = scenario_table(atoms, weights)
    columns = telling_columns(values, weights, failing if failing.any() else weights > 0, MOST_PARAMETERS)
    # The failing scenarios are small, so they are drawn last.
    order = [at for chosen in (~failing, failing) for at in likeliest_first(weights, chosen)[:MOST_SCENARIOS]]
    discs = [
        (
            max(_LARGEST_RADIUS * max(weights[at].item(), 0) ** 0.5, _LEAST_RADIUS),
            _FAILS if failing[at] else _HOLDS,
        )
        for at in order
    ]
    captions = [(f"{_drawable(title, 28)}: area is probability.", _INK)]
    if failing.any():
        captions.append((f"Red scenarios fail: {percent(weights[failing].sum().item())} in all.", _FAILS))
    axes = [(names[column], values[order, column].tolist()) for column in columns]
    return [
        _card(captions, axes[at : at + ROWS_IN_A_CARD], discs) for at in range(0, len(axes), ROWS_IN_A_CARD)
    ]


def _card(
    captions: Sequence[tuple[str, str]],
    axes: Sequence[tuple[str, list[float]]],
    discs: Sequence[tuple[float, str]],
) -> bytes:
    image = Image.new("RGB", (_WIDTH * SCALE, _HEIGHT * SCALE), _PAPER)
    draw, font = ImageDraw.Draw(image), ImageFont.load_default(_FONT_SIZE * SCALE)

    def scaled(*lengths: float) -> list[float]:
        return [SCALE * length for length in lengths]

    def write(x: float, y: float, text: str, anchor: str, colour: str = _INK) -> None:
        draw.text((SCALE * x, SCALE * y), text, colour, font, anchor)

    for line, (text, colour) in enumerate(captions):
        write(4, 2 + (_FONT_SIZE + 3) * line, text, "la", colour)
    for row, (name, points) in enumerate(axes):
        y, low, high = _TOP + _ROW * row, min(points), max(points)
        draw.line(scaled(_LEFT, y, _RIGHT, y), _AXIS, SCALE)
        write(4, y, _drawable(name, 18), "lm")
        for point, (radius, colour) in zip(points, discs, strict=True):
            x = _LEFT + (_RIGHT - _LEFT) * ((point - low) / (high - low) if high > low else 0.5)
            draw.ellipse(scaled(x - radius, y - radius, x + radius, y + radius), colour, _PAPER, SCALE - 1)
        for x, value in ((_LEFT, low), (_RIGHT, high)):
            write(x, y + _LARGEST_RADIUS, number(value, 4), "mt")
    buffer = io.BytesIO()
    image.filter(ImageFilter.BoxBlur(_SPREAD)).save(buffer, "PNG", compress_level=1)
    return buffer.getvalue()


def _drawable(text: str, most: int) -> str:
    """Pillow's own font has little beyond ASCII."""
    text = ascii(text)[1:-1]
    return text if len(text) <= most else f"{text[: most - 7]}..{text[-5:]}"
