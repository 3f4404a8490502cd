"""The arrays of an XDMF file, which are in its text, or in an HDF5 or a binary file beside it."""

import math
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from rtqmc.base.text import read_bytes
from rtqmc.mesh.formats.containers import hdf5_array
from rtqmc.mesh.formats.cursor import numbers, single, whole
from rtqmc.mesh.formats.xml_text import count_of
from rtqmc.mesh.limits import LARGEST_FILE
from rtqmc.mesh.raw import damaged, unreadable

FORMAT = "XDMF"
THROUGH_PARAVIEW = "Open it in ParaView, apply Merge Blocks, and save the result as .vtu."
_KINDS = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}


def setting(element: Element, *names: str, default: str = "") -> str:
    """An attribute that goes by several names, in lower case."""
    return next((element.attrib[name] for name in names if name in element.attrib), default).strip().lower()


class DataItems:
    """Gives the values of the <DataItem> elements of the file with this `root`, in `folder`."""

    def __init__(self, root: Element, folder: Path) -> None:
        self._root = root
        self._folder = folder

    def under(self, parent: Element) -> list[np.ndarray]:
        """The arrays of an element, which has at least one."""
        items = self.referred(parent).findall("DataItem")
        if not items:
            raise unreadable(FORMAT, f"a <{parent.tag}> has no <DataItem>", THROUGH_PARAVIEW)
        return [self._values(self.referred(item)) for item in items]

    def referred(self, element: Element) -> Element:
        """The element that this one stands for."""
        reference = element.get("Reference")
        if reference is None:
            return element
        path = ((element.text or "") if reference == "XML" else reference).strip()
        try:
            target = self._root.find("." + path.removeprefix("/Xdmf"))
        except (SyntaxError, KeyError, TypeError):  # ElementTree knows only a part of XPath
            target = None
        if target is None:
            raise unreadable(FORMAT, f"the reference {path[:80]!r} cannot be followed", THROUGH_PARAVIEW)
        return target

    def _values(self, item: Element) -> np.ndarray:
        if (item_type := setting(item, "ItemType", "Type", default="uniform")) != "uniform":
            raise unreadable(FORMAT, f"arrays of type {item_type!r} are not read", THROUGH_PARAVIEW)
        text = (item.text or "").strip()
        storage = setting(item, "Format", default="xml")
        if storage == "hdf":
            file, _, name = text.rpartition(":")
            return hdf5_array(self._folder / file, name, FORMAT)

        type_name = setting(item, "NumberType", "DataType", default="float")
        size = 1 if "char" in type_name else count_of(item, "Precision", FORMAT, "4")
        if storage not in ("xml", "binary") or type_name not in _KINDS or size not in (1, 2, 4, 8):
            raise unreadable(FORMAT, f"arrays of {type_name!r} in {storage!r} are not read", THROUGH_PARAVIEW)
        values: np.ndarray
        if storage == "binary":
            data = read_bytes(self._folder / text, LARGEST_FILE)[count_of(item, "Seek", FORMAT, "0") :]
            order = ">" if setting(item, "Endian") == "big" else "<"
            values = np.frombuffer(data, f"{order}{_KINDS[type_name]}{size}", len(data) // size)
        else:
            values = numbers(text.encode().split(), FORMAT)
            if type_name != "float":
                values = whole(values, FORMAT)
            elif size == 4:
                values = single(values)
        shape = np.abs(whole(numbers(item.get("Dimensions", "").encode().split(), FORMAT), FORMAT)).tolist()
        shape = shape or [len(values)]
        if len(values) < math.prod(shape):
            raise damaged(f"an array has {len(values)} of its {math.prod(shape)} values")
        return values[: math.prod(shape)].reshape(shape)
