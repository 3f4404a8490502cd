"""The sections of a Gmsh file, and the numbers in them, whether ASCII or binary."""

import re

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.errors import InputError
from rtqmc.mesh.raw import damaged

_OPENING = re.compile(rb"^[ \t]*\$(\w+)[ \t]*(?:\r*\n|\Z)", re.MULTILINE)
_READ = ("MeshFormat", "PhysicalNames", "Entities", "PartitionedEntities", "Nodes", "ParametricNodes", "Elements")
_RESULTS = {"NodeData", "ElementData", "ElementNodeData"}


class Numbers:
    """The numbers of one section, read from the front. `layout` is None for text."""

    def __init__(self, section: str, body: bytes, layout: dict[str, np.dtype] | None) -> None:
        self._section, self._layout, self._at = section, layout, 0
        if not layout:
            body = body.replace(b"D+", b"e+").replace(b"D-", b"e-")  # as Fortran programs write exponents
        try:
            self._data = np.frombuffer(body, np.uint8) if layout else np.array(body.split(), dtype=float)
        except ValueError as error:
            raise self.fault(f"holds a word that is not a number ({str(error)[-40:].split(': ')[-1]})") from None

    def fault(self, detail: str) -> InputError:
        return damaged(f"the ${self._section} section {detail}")

    def table(self, rows: int, *columns: tuple[str, int]) -> list[np.ndarray]:
        """`rows` records of (type, width) fields, as one (rows, width) array a field."""
        units = [width * (self._layout[type].itemsize if self._layout else 1) for type, width in columns]
        end = self._at + rows * sum(units)
        if rows < 0 or min(units) < 0 or end > len(self._data):
            raise self.fault("has fewer entries than it announces")
        records = self._data[self._at : end].reshape(rows, sum(units))
        self._at = end
        fields = []
        for (type, _), field in zip(columns, np.split(records, np.cumsum(units)[:-1], axis=1), strict=True):
            if self._layout:
                field = np.ascontiguousarray(field).view(self._layout[type])
            elif type != "double" and not ((field == np.rint(field)) & (np.abs(field) <= 2**53)).all():
                raise self.fault("has a fraction where a whole number belongs")
            fields.append(field.astype(float if type == "double" else np.int64))
        return fields

    def ints(self, count: int, type: str = "int") -> list[int]:
        return self.table(1, (type, count))[0][0].tolist()

    def sizes(self, count: int) -> list[int]:
        return self.ints(count, "size")

    def floats(self, count: int) -> Floats:
        return self.table(1, ("double", count))[0][0]

    def counted_ints(self) -> list[int]:
        return self.ints(self.sizes(1)[0])

    def remaining_ints(self) -> Ints:
        count = (len(self._data) - self._at) // (4 if self._layout else 1)
        return self.table(1, ("int", count))[0][0]

    def finish(self) -> None:
        rest = self._data[self._at :]
        if rest.tobytes().strip() if self._layout else rest.size:
            raise self.fault("has more entries than it announces")


class Sections:
    """A Gmsh file, cut into its sections."""

    def __init__(self, contents: bytes) -> None:
        self.bodies: dict[str, bytes] = {}
        self.element_data: list[bytes] = []  # a file may have many such sections
        at = 0
        if b"\n" not in contents:
            contents = contents.replace(b"\r", b"\n")
        while opening := _OPENING.search(contents, at):
            name = opening[1].decode()
            at = contents.find(b"$End" + opening[1], opening.end())
            if at < 0:
                raise damaged(f"the ${name} section never ends")
            body = contents[opening.end() : at]
            if self.bodies.setdefault(name, body) != body and name in _READ:
                raise InputError(f"there are two ${name} sections. Merge the meshes in Gmsh and save them as one.")
            if name == "ElementData":
                self.element_data.append(body)
            at += len(b"$End")
        if "MeshFormat" not in self.bodies:
            if b"$MeshFormat".startswith(contents.strip()):
                raise damaged("it ends within its first word")
            raise InputError(
                "there is no $MeshFormat section, so this is not a Gmsh mesh. "
                "Save it from Gmsh in format 4.1 or 2.2, or convert it to .vtu."
            )
        line, _, probe = self.bodies["MeshFormat"].lstrip().partition(b"\n")
        header = re.fullmatch(rb"(2(?:\.[012])?|4\.1)\s+([01])\s+([48])\s*", line)
        if not header:
            raise InputError(
                f"the Gmsh format {line[:20].decode('latin-1').strip()!r} is not supported. "
                "Save the mesh in format 4.1 or 2.2 (Mesh.MshFileVersion)."
            )
        self.version = int(header[1][:1])
        self.layout = None
        if header[2] == b"1":
            order = "<" if probe.startswith(b"\x01") else ">"
            codes = {"int": "i4", "size": f"i{int(header[3])}", "double": "f8"}
            self.layout = {type: np.dtype(order + code) for type, code in codes.items()}

    def numbers(self, name: str) -> Numbers:
        return Numbers(name, self._body(name), self.layout)

    def counted(self, name: str) -> tuple[int, Numbers]:
        """A section of format 2, whose first line is a count in text."""
        line, _, rest = self._body(name).lstrip().partition(b"\n")
        return Numbers(name, line, None).ints(1)[0], Numbers(name, rest, self.layout)

    def _body(self, name: str) -> bytes:
        if name in self.bodies:
            return self.bodies[name]
        if self.bodies.keys() & _RESULTS:
            raise InputError(f"this Gmsh file holds results but no ${name} section. Give the file with their mesh.")
        raise InputError(
            f"there is no ${name} section: no mesh was generated, or the file is truncated. "
            "Generate the mesh and save it again."
        )
