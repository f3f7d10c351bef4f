"""XML, read with defusedxml so that no entity is ever expanded or fetched."""

import io
import re
from xml.etree.ElementTree import Element

from defusedxml import DefusedXmlException, ElementTree

from ryu_bft.common.errors import InputError

MAX_DEPTH = 32
MAX_ELEMENTS = 500_000

# Older tools name a DTD. That declares nothing, and so can be left out.
_BARE_DOCTYPE = re.compile(r"<!DOCTYPE[^\[\]<>]{1,500}>")


def parse_xml(text: str) -> Element:
    depth = elements = 0
    plain = _BARE_DOCTYPE.sub("", text.lstrip(), count=1)
    events = ElementTree.iterparse(io.StringIO(plain), ("start", "end"), forbid_dtd=True)
    try:
        for event, _ in events:
            depth += 1 if event == "start" else -1
            elements += event == "start"
            if depth > MAX_DEPTH:
                raise InputError(f"nested more than {MAX_DEPTH} levels deep; ungroup the nodes")
            if elements > MAX_ELEMENTS:
                raise InputError(f"more than {MAX_ELEMENTS:,} elements; use a smaller file")
    except DefusedXmlException:
        raise InputError(
            "XML entities and document types are refused; remove the <!DOCTYPE> declaration"
        ) from None
    except (ElementTree.ParseError, ValueError) as error:
        raise InputError(f"not valid XML: {error}") from None
    root: Element = events.root
    return root


def required(element: Element, attribute: str) -> str:
    if value := element.get(attribute, "").strip():
        return value
    raise InputError(f"a <{element.tag.rpartition('}')[2]}> has no {attribute!r}; add one")
