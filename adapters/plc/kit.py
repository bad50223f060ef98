"""The files that `mpcd check --plc` writes."""

from datetime import UTC, datetime
from pathlib import Path

from mpcd.errors import InputError
from mpcd.files import write_text
from mpcd.site.schema import Site
from mpcd_adapters.opcua.survey import tag_list
from mpcd_adapters.plc.nodeset import nodeset
from mpcd_adapters.plc.plcopen import plcopen_xml
from mpcd_adapters.plc.structured_text import function_block


def write_kit(site: Site, folder: Path) -> list[Path]:
    block = function_block(site)
    texts = {
        folder / "mpcd_handover.st": block,
        folder / "mpcd.NodeSet2.xml": nodeset(site),
        folder / "mpcd_tags.csv": tag_list(site),
        folder / "mpcd_handover.xml": plcopen_xml(block, datetime.now(UTC)),
    }
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot make it: {error.strerror}. Name a folder.") from None
    for path, text in texts.items():
        write_text(path, text)
    return list(texts)
