"""Paint and save a segmentation, with Pillow alone."""

import time
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from gpu_dbscanpp._cli.report import Sizes, in_flags, summary
from gpu_dbscanpp._tools.segment import fit_pixels

_FORMATS = {".png": "PNG", ".jpg": "JPEG", ".jpeg": "JPEG", ".tif": "TIFF", ".tiff": "TIFF"}


def picture_format(name: str) -> str:
    """Pillow's name for the format of an output."""
    if (suffix := Path(name).suffix.lower()) not in _FORMATS:
        raise ValueError(f"{name}: a picture is written as .png, .jpg or .tif. Name one of those.")
    return _FORMATS[suffix]


def segment(colours: np.ndarray, params: dict[str, Any]) -> tuple[np.ndarray, str]:
    """The label of each pixel, and a summary."""
    started = time.perf_counter()
    with in_flags():
        model = fit_pixels(colours, params)
    labels, seconds = model.labels_, time.perf_counter() - started
    line = summary(Sizes.of(labels), seconds, m=model.m_, backend=model.backend_)
    return labels.reshape(colours.shape[:2]), line


def paint(colours: np.ndarray, labels: np.ndarray) -> Image.Image:
    """Each segment in its mean colour, and noise in black."""
    slots = labels.ravel() + 1
    channels = colours.reshape(len(slots), -1).T
    totals = np.column_stack([np.bincount(slots, channel) for channel in channels])
    means = totals / np.maximum(1, np.bincount(slots))[:, None]
    means[0] = 0
    palette = np.broadcast_to(means.round().astype(np.uint8), (len(means), 3))
    return Image.fromarray(palette[labels + 1])
