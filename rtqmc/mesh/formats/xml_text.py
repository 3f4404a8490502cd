"""XML, with a cut told from other faults."""

import re
from xml.etree import ElementTree
from xml.etree.ElementTree import Element
from xml.parsers.expat import errors

from rtqmc.mesh.formats.text import decoded
from rtqmc.mesh.raw import damaged, unreadable

_ENDS_EARLY = {
    errors.codes[message]
    for message in (errors.XML_ERROR_NO_ELEMENTS, errors.XML_ERROR_UNCLOSED_TOKEN, errors.XML_ERROR_PARTIAL_CHAR)
}


def xml_root(contents: bytes, file_format: str) -> Element:
    """The outermost element."""
    try:
        return ElementTree.fromstring(decoded(contents).strip("\0 \t\r\n"))
    except ElementTree.ParseError as error:
        if error.code in _ENDS_EARLY:
            raise damaged("its XML ends too early") from None
        raise unreadable(file_format, f"its XML has a fault ({error})") from None


def count_of(element: Element, attribute: str, file_format: str, default: str = "") -> int:
    """An attribute that is a whole number."""
    text = element.get(attribute, default).strip() or default
    if not re.fullmatch(r"[0-9]{1,18}", text):
        raise unreadable(file_format, f"a <{element.tag}> has no whole number as its {attribute}")
    return int(text)
