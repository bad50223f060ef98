"""The function block as PLCopen XML (TC6, version 2.01), which PLC editors import.

It is made from the Structured Text, so the two cannot differ.
"""

import re
from datetime import datetime
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from mpcd.version import __version__

_SCHEMA = "http://www.plcopen.org/xml/tc6_0201"
_XHTML = "http://www.w3.org/1999/xhtml"
_ELEMENTARY = ("BOOL", "DINT", "UDINT", "DWORD", "REAL", "TIME")
_SECTIONS = {
    "VAR_INPUT": ("inputVars", {}),
    "VAR_IN_OUT": ("inOutVars", {}),
    "VAR_OUTPUT": ("outputVars", {}),
    "VAR CONSTANT": ("localVars", {"constant": "true"}),
    "VAR": ("localVars", {}),
}
_DECLARATION = re.compile(
    r"^ +(?P<name>\w+) : (ARRAY\[0\.\.(?P<last>\d+)\] OF )?(?P<type>\w+)( := (?P<initial>[^;]+))?;"
    r"( \(\* (?P<comment>.*) \*\))?",
    re.MULTILINE,
)


def plcopen_xml(text: str, created: datetime) -> str:
    """`text` is what `function_block` writes."""
    root = Element("project", xmlns=_SCHEMA)
    made = {"productVersion": __version__, "creationDateTime": f"{created:%Y-%m-%dT%H:%M:%S}"}
    SubElement(root, "fileHeader", {"companyName": "", "productName": "mpcd", **made})
    scalings = SubElement(SubElement(root, "contentHeader", name="mpcd"), "coordinateInfo")
    for language in ("fbd", "ld", "sfc"):  # The schema requires them.
        SubElement(SubElement(scalings, language), "scaling", x="1", y="1")
    types = SubElement(root, "types")
    data_types = SubElement(types, "dataTypes")
    for name, members in re.findall(r"(?ms)^TYPE (\w+) :\nSTRUCT\n(.*?)^END_STRUCT", text):
        base = SubElement(SubElement(data_types, "dataType", name=name), "baseType")
        _add_variables(SubElement(base, "struct"), members)

    block = re.search(r"(?ms)^FUNCTION_BLOCK (\w+)\n(.*^END_VAR\n)(.*)^END_FUNCTION_BLOCK", text)
    assert block
    pou = SubElement(SubElement(types, "pous"), "pou", name=block[1], pouType="functionBlock")
    interface = SubElement(pou, "interface")
    for section, declarations in re.findall(r"(?ms)^(VAR[^\n]*)\n(.*?)^END_VAR", block[2]):
        _add_variables(SubElement(interface, *_SECTIONS[section]), declarations)
    _add_text(SubElement(pou, "body"), "ST", block[3])
    _add_text(pou, "documentation", text[: text.index("*)")].removeprefix("(* "))
    SubElement(SubElement(root, "instances"), "configurations")
    indent(root)
    return f'<?xml version="1.0" encoding="utf-8"?>\n{tostring(root, encoding="unicode")}\n'


def _add_variables(parent: Element, declarations: str) -> None:
    for found in _DECLARATION.finditer(declarations):
        variable = SubElement(parent, "variable", name=found["name"])
        kind = SubElement(variable, "type")
        if found["last"]:
            array = SubElement(kind, "array")
            SubElement(array, "dimension", lower="0", upper=found["last"])
            kind = SubElement(array, "baseType")
        if found["type"] in _ELEMENTARY:
            SubElement(kind, found["type"])
        else:
            SubElement(kind, "derived", name=found["type"])
        if found["initial"]:
            _add_value(SubElement(variable, "initialValue"), found["initial"])
        if found["comment"]:
            _add_text(variable, "documentation", found["comment"])


def _add_value(parent: Element, text: str) -> None:
    if not text.startswith("["):
        SubElement(parent, "simpleValue", value=text.strip())
        return
    array = SubElement(parent, "arrayValue")
    for item in text.strip("[]").split(","):
        _add_value(SubElement(array, "value"), item)


def _add_text(parent: Element, tag: str, text: str) -> None:
    SubElement(SubElement(parent, tag), "xhtml", xmlns=_XHTML).text = text
