"""Image segmentation: pixels as (x, y, colour) points."""

import math
import os
from typing import Any

import numpy as np
from PIL import Image, ImageOps

from gpu_dbscanpp._algorithm.warn import warn
from gpu_dbscanpp._estimators import DBSCANPP
from gpu_dbscanpp._inputs.device import to_host
from gpu_dbscanpp._inputs.params import check

_EPS = 12.0
_FULL_SIZE_PIXELS = 1_000_000
_CORE_SHARE = 1 / 6
"""Of the pixels within eps by position, the share that must also be near a core in colour."""


def segment_image(image: object, **params: Any) -> np.ndarray:
    """The segment of each pixel, as an array of shape (height, width).

    Each pixel is the point (x, y, r, g, b), or (x, y, grey), with colours from 0 to 255. Pixels
    are 1 apart; above a megapixel they are drawn closer, so that the picture covers one megapixel
    and `eps` keeps its meaning.

    Parameters
    ----------
    image : array, Pillow image or path
        An array has shape (height, width) or (height, width, channels), and alpha is ignored.
        Floats that are all in [0, 1] are rescaled. A 16-bit picture is stretched so that its
        own lowest and highest values become 0 and 255.
    **params
        Those of `DBSCANPP`, with other defaults: ``eps=12``, ``m="cover"``, ``assign_all=True``,
        and for `min_samples` a sixth of the pixels in a disc of radius `eps`, but at most a
        hundredth of the picture.

    Examples
    --------
    >>> import numpy as np
    >>> from gpu_dbscanpp import segment_image
    >>> image = np.zeros((2, 4, 3), np.uint8)
    >>> image[:, 2:] = (255, 0, 0)
    >>> segment_image(image)
    array([[0, 0, 1, 1],
           [0, 0, 1, 1]])
    """
    colours = as_colours(image)
    return fit_pixels(colours, params).labels_.reshape(colours.shape[:2])


def fit_pixels(colours: np.ndarray, params: dict[str, Any]) -> DBSCANPP:
    """A model of the result of `as_colours`, with one row for each pixel in reading order."""
    height, width, channels = colours.shape
    n = height * width
    spacing = min(1.0, math.sqrt(_FULL_SIZE_PIXELS / n))
    points = np.empty((height, width, 2 + channels), np.float32)
    points[..., 0] = spacing * np.arange(width)
    points[..., 1] = spacing * np.arange(height)[:, None]
    points[..., 2:] = colours

    params = {"eps": _EPS, "m": "cover", "assign_all": True, **params}
    check(eps=params["eps"])
    disc = math.pi * min(float(params["eps"]) / spacing, n) ** 2
    params.setdefault("min_samples", max(1, round(min(_CORE_SHARE * disc, n / 100))))
    return DBSCANPP(**params).fit(points.reshape(n, -1))


def as_colours(image: object) -> np.ndarray:
    """An array of shape (height, width, 1 or 3) on the scale of 0 to 255."""
    if isinstance(image, str | os.PathLike):
        image = _open(image)
    is_16_bit = isinstance(image, Image.Image) and image.mode.startswith("I")
    if isinstance(image, Image.Image) and not image.mode.startswith(("I", "F")):
        # By way of RGBA, since Pillow warns when it drops a palette's transparency.
        grey = image.mode in ("1", "L", "LA")
        image = image.convert("L") if grey else image.convert("RGBA")
    pixels = np.asarray(to_host(image))
    if pixels.ndim == 2:
        pixels = pixels[..., None]
    is_picture = pixels.ndim == 3 and pixels.shape[2] <= 4 and pixels.size > 0
    if not is_picture or pixels.dtype.kind not in "biuf":
        raise ValueError(
            f"image holds {pixels.dtype} in the shape {pixels.shape}. Pass numbers in the shape "
            "(height, width) or (height, width, channels), with at most 4 channels."
        )
    pixels = pixels[..., : 3 if pixels.shape[2] > 2 else 1]
    low, high = pixels.min(), pixels.max()
    if pixels.dtype.kind in "bf" and low >= 0 and high <= 1:
        return pixels * np.float32(255)
    # A camera of 12 bits, or a dark scene, uses a small part of the 16.
    if is_16_bit or (pixels.dtype.kind in "iu" and pixels.dtype.itemsize == 2 and high > 255):
        return ((pixels - np.float64(low)) * (255 / max(1, int(high) - int(low)))).astype("f4")
    if not 0 <= low <= high <= 255:
        raise ValueError(
            f"image holds values from {low:g} to {high:g}. Rescale them to lie in 0 to 255, or in "
            "0 to 1 as floats, and fill in any NaN."
        )
    return pixels


def _open(path: str | os.PathLike[str]) -> Image.Image:
    with open(path, "rb") as file:
        try:
            image = Image.open(file)
            # The further frames of a camera's JPEG are previews.
            if (pages := getattr(image, "n_frames", 1)) > 1 and image.format != "MPO":
                warn(f"The picture has {pages} pages. Only the first is used.")
            # A camera stores a portrait on its side, with a note to rotate it.
            return ImageOps.exif_transpose(image)
        except Image.DecompressionBombError as error:
            raise ValueError(f"{os.fspath(path)} is too large. Scale it down. ({error})") from error
        except (OSError, SyntaxError, ValueError, EOFError, TypeError) as error:
            raise ValueError(
                f"{os.fspath(path)} is damaged or is not a picture. Save it as PNG or JPEG."
            ) from error
