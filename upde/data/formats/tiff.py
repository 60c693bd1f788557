"""TIFF images and stacks, with the axes, pixel size and frame interval that ImageJ stores."""

import io
import math
from dataclasses import replace

from upde.data.formats.arrays import from_stack
from upde.data.formats.options import Options
from upde.data.limits import require_size
from upde.data.table import Table
from upde.errors import InputError

_LETTERS = {"T": "t", "C": "c", "S": "c", "Y": "y", "X": "x"}
"""From tifffile's names of axes. Any other axis counts separate images."""


def read_tiff(raw: bytes, source: str, options: Options) -> list[Table]:
    """Grey values are densities. The rows of an image run along x."""
    import tifffile

    with tifffile.TiffFile(io.BytesIO(raw)) as file:
        require_size(source, cells=sum(math.prod(series.shape) for series in file.series))
        stack = file.series[0]
        stated = file.imagej_metadata or {}
        page = file.pages.first
        if len({series.shape for series in file.series}) > 1:
            raise InputError(f"{source} holds images of different sizes. Save each stack in a file of its own.")
        if page.compression not in tifffile.TIFF.DECOMPRESSORS:
            raise InputError(f"{source} is compressed by a method that needs imagecodecs: pip install imagecodecs")
        images = [series.asarray() for series in file.series]
        axes = "".join(_LETTERS.get(letter, "i") for letter in stack.axes)
        resolution = page.resolution
        unit = stated.get("unit", "pixel").replace("\\u00B5", "µ")
    several = len(images) > 1
    table = from_stack(source, images if several else images[0], options.axes or "i" * several + axes)
    calibrated = not unit.startswith("pixel") and math.isclose(*resolution, rel_tol=1e-4)
    scale = {"pixel": 1 / resolution[0], "unit": unit} if calibrated else {"pixel": 1.0, "unit": "pixel"}
    return [replace(table, kind="density", interval=stated.get("finterval") or None, **scale)]
