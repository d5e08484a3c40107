"""The pixels of an image file.

TensorFlow decodes what `keras.utils.image_dataset_from_directory` reads right, since a model may
have been trained on exactly those pixels. Pillow decodes the rest.
"""

import io
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf
from PIL import Image

_FORMATS = ("JPEG", "PNG", "BMP", "GIF", "WEBP", "TIFF", "PPM", "AVIF")
_ORIENTATION = 274
_PLAIN_BMP = (32).to_bytes(6, "little")
"""32 bits and no compression. Pillow drops the fourth byte, which TensorFlow takes for alpha."""


class Decoder:
    """Decodes the images of one folder, and says once if any has an EXIF rotation."""

    def __init__(self) -> None:
        Image.init()
        self._formats = [name for name in _FORMATS if name in Image.OPEN]
        self._mentioned = False

    def __call__(self, path: str, channels: int) -> Any:
        """Values from 0 to 255, with 1, 3 or 4 channels, or for 0 with the image's own."""
        content = Path(path).read_bytes()
        try:
            with Image.open(io.BytesIO(content), formats=self._formats) as image:
                self._mention_rotation(path, image)
                return _pixels(image, content, channels)
        except _Unclear as error:
            raise ValueError(f"its image {path!r} {error}") from None
        except Image.DecompressionBombError:
            raise ValueError(f"its image {path!r} has too many pixels. Scale it down.") from None
        except (OSError, SyntaxError, ValueError, tf.errors.OpError):
            raise ValueError(f"its image {path!r} is damaged, or of an unknown format.") from None

    def _mention_rotation(self, path: str, image: Image.Image) -> None:
        if self._mentioned or "exif" not in image.info:  # Pillow turns a TIFF file by itself.
            return
        if image.getexif().get(_ORIENTATION) in range(2, 9):
            self._mentioned = True
            print(
                f"{path!r} has an EXIF rotation, as other images may. It is not applied, as in "
                "Keras's own loader. If the model was trained on upright images, rotate the files."
            )


class _Unclear(Exception):
    """The file is sound, but it is in doubt which pixels a model would want."""


def _pixels(image: Image.Image, content: bytes, channels: int) -> Any:
    kind = "JPEG" if image.format == "MPO" else image.format  # As many cameras write JPEG.
    if kind == "PNG" or (kind == "JPEG" and image.mode != "CMYK" and channels != 4):
        return tf.io.decode_image(content, channels, expand_animations=False)
    if kind == "GIF" and channels != 4:
        pixels = tf.io.decode_image(content, 3, expand_animations=False)
    elif kind == "BMP" and content[14] >= 40 and content[28:34] == _PLAIN_BMP:
        pixels = tf.io.decode_image(content, 3 if channels == 1 else channels)
    elif image.mode.startswith(("I", "F")):
        raise _Unclear("has more than 8 bits a pixel. Scale the images, and save them as .npz.")
    elif kind == "TIFF" and getattr(image, "n_frames", 1) > 1:
        raise _Unclear("has several pages. Save each as a file of its own.")
    else:
        is_grey = image.mode in ("1", "L", "LA")
        channels = channels or (1 if is_grey else 4 if image.mode == "RGBA" else 3)
        mode = "L" if is_grey and channels == 1 else "RGBA" if channels == 4 else "RGB"
        pixels = np.atleast_3d(np.asarray(image.convert(mode)))
    return tf.image.rgb_to_grayscale(pixels) if channels == 1 < pixels.shape[-1] else pixels
