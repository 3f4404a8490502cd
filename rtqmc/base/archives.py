"""Writes `.npz` files. NumPy 2.0's own leaves the archive open if a write fails, which later prints a traceback."""

import zipfile
from collections.abc import Mapping
from typing import Any, BinaryIO

import numpy as np


def write_arrays(file: BinaryIO, arrays: Mapping[str, Any]) -> None:
    """The arrays by name, as `np.load` reads them."""
    with zipfile.ZipFile(file, "w") as archive:
        for name, values in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                np.lib.format.write_array(entry, np.asarray(values), allow_pickle=False)
