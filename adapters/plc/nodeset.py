"""A site's tags as a NodeSet2 file (OPC UA Part 6, annex F), for a server to import."""

import re
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from mpcd.records.tags import offered_tags
from mpcd.site.schema import Site
from mpcd_adapters.opcua.points import Point, identifier_text, locate
from mpcd_adapters.plc.structured_text import wire_unit

_SCHEMA = "http://opcfoundation.org/UA/2011/03/UANodeSet.xsd"
_FOLDER = "ns=1;s=mpcd.tags"
# Standard nodes, by their numbers in namespace 0.
_OBJECTS, _FOLDER_TYPE, _VARIABLE_TYPE = "i=85", "i=61", "i=63"
_ALIASES = {"Organizes": "i=35", "HasTypeDefinition": "i=40"}
_READ, _READ_AND_WRITE = "1", "3"
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f]")


def nodeset(site: Site) -> str:
    located = locate(site)
    points: dict[str, Point] = {}
    for tag in offered_tags(site):
        for point in located[tag.name].nodes:
            points.setdefault(point.node, point)  # Two tags may read one node.
    namespaces = list(
        dict.fromkeys([site.opcua.namespace, *(p.namespace for p in points.values())])
    )

    root = Element("UANodeSet", xmlns=_SCHEMA)
    uris = SubElement(root, "NamespaceUris")
    for namespace in namespaces:
        SubElement(uris, "Uri").text = namespace
    aliases = SubElement(root, "Aliases")
    types = {point.usual_type.name: f"i={point.usual_type.value}" for point in points.values()}
    for alias, node in (types | _ALIASES).items():
        SubElement(aliases, "Alias", Alias=alias).text = node

    folder = SubElement(root, "UAObject", NodeId=_FOLDER, BrowseName="1:mpcd")
    _describe(folder, "mpcd", f"mpcd's tags for {site.name}", _FOLDER_TYPE, _OBJECTS)
    for point in points.values():
        _add_variable(root, point, namespaces.index(point.namespace) + 1)
    indent(root)
    text = _NOT_IN_XML.sub("?", tostring(root, encoding="unicode"))
    return f'<?xml version="1.0" encoding="utf-8"?>\n{text}\n'


def _add_variable(root: Element, point: Point, index: int) -> None:
    tag = point.tag
    access = _READ_AND_WRITE if tag.access == "write" else _READ
    node = SubElement(
        root,
        "UAVariable",
        NodeId=f"ns={index};{identifier_text(point.identifier)}",
        BrowseName=f"{index}:{tag.name}",
        DataType=point.usual_type.name,
        AccessLevel=access,
        UserAccessLevel=access,
    )
    if tag.length:
        node.attrib |= {"ValueRank": "1", "ArrayDimensions": str(tag.length)}
    meaning = f"{tag.meaning} ({wire_unit(point)})" if point.unit else tag.meaning
    _describe(node, tag.name, meaning, _VARIABLE_TYPE, _FOLDER)


def _describe(node: Element, name: str, meaning: str, definition: str, parent: str) -> None:
    SubElement(node, "DisplayName").text = name
    SubElement(node, "Description").text = meaning
    references = SubElement(node, "References")
    SubElement(references, "Reference", ReferenceType="HasTypeDefinition").text = definition
    SubElement(references, "Reference", ReferenceType="Organizes", IsForward="false").text = parent
