"""The files in which GDAL keeps what a raster's own file does not hold."""

from pathlib import Path
from xml.etree import ElementTree

from rtqmc.base.errors import InputError
from rtqmc.base.text import read_text


def side_file(path: Path, suffix: str) -> Path | None:
    """The file that is named as `path` with `suffix` added, in small letters or in capitals."""
    files = (path.with_name(path.name + spelling) for spelling in (suffix, suffix.upper()))
    return next((file for file in files if file.is_file()), None)


def auxiliary_numbers(path: Path) -> dict[str, float]:
    """The Scale, Offset and NoDataValue of the first band, as far as the raster's .aux.xml gives them."""
    texts = {
        tag: _auxiliary_text(path, f"PAMRasterBand[@band='1']/{tag}") for tag in ("Scale", "Offset", "NoDataValue")
    }
    try:
        return {tag: float(text) for tag, text in texts.items() if text}
    except ValueError as error:
        raise InputError(f"its .aux.xml has a value that is not a number ({error}). Export it again.") from None


def stated_system(path: Path) -> str:
    """The coordinate system in the raster's .prj, or else in its .aux.xml. It is empty if neither has one."""
    file = side_file(path.with_suffix(""), ".prj")
    return (read_text(file) if file else _auxiliary_text(path, "SRS")).strip()


def _auxiliary_text(path: Path, element: str) -> str:
    if (file := side_file(path, ".aux.xml")) is None:
        return ""
    try:
        return ElementTree.fromstring(read_text(file).strip() or "<PAMDataset/>").findtext(element, "")
    except ElementTree.ParseError as error:
        raise InputError(f"{file.name} may scale it, and is not valid XML ({error}). Export it again.") from None
