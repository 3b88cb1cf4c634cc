"""`gpu-dbscanpp demo`: needs nothing but the base install."""

import sys
from argparse import Namespace

from PIL import Image, ImageDraw, ImageFont
from sklearn.datasets import load_sample_image

from gpu_dbscanpp._atomic import replacing, writing
from gpu_dbscanpp._cli.pictures import paint, picture_format, segment
from gpu_dbscanpp._cli.report import say, show

_PHOTO = "flower.jpg"
_CREDIT = "Photo: flickr.com/photos/vultilion, CC BY 2.0"
_PARAMS = {"eps": 16, "min_samples": 110, "m": "cover", "init": "k-center", "backend": "cpu"}
_MARGIN, _CAPTION = 12, 34


def run(args: Namespace) -> int:
    form = picture_format(args.output)
    with replacing(args.output) as draft, writing(draft) as file:
        photo = load_sample_image(_PHOTO)
        say(
            "Segmenting a photo as (x, y, r, g, b) points. The first run also compiles the backend."
        )
        labels, line = segment(photo, {**_PARAMS, "verbose": sys.stderr.isatty()})
        caption = f"K-center DBSCAN++: {labels.max() + 1} segments, each in its mean colour"
        panels = {_CREDIT: Image.fromarray(photo), caption: paint(photo, labels)}
        _side_by_side(panels).save(file, form)
    show(f"{line}\nWrote {args.output}")
    return 0


def _side_by_side(panels: dict[str, Image.Image]) -> Image.Image:
    """Pictures of one size in a row, each above its caption."""
    width, height = next(iter(panels.values())).size
    size = (len(panels) * (width + _MARGIN) + _MARGIN, _MARGIN + height + _CAPTION)
    sheet = Image.new("RGB", size, "white")
    pen, font = ImageDraw.Draw(sheet), ImageFont.load_default(16)
    for position, (caption, picture) in enumerate(panels.items()):
        left = _MARGIN + position * (width + _MARGIN)
        sheet.paste(picture, (left, _MARGIN))
        pen.text((left, _MARGIN + height + 7), caption, fill="#333333", font=font)
    return sheet
