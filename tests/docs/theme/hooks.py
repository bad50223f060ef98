"""What MkDocs does beyond its defaults, so that the built manual needs no network."""

import re
import sys
from pathlib import Path

from mkdocs.structure.files import File

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[2]
FONTS = HERE / "node_modules/katex/dist/fonts"
ASSETS = {
    "assets/mermaid.js": "node_modules/@mermaid-js/tiny/dist/mermaid.tiny.js",
    "assets/iframe-worker.js": "node_modules/iframe-worker/shim/index.js",  # search from a file
    "assets/katex.js": "node_modules/katex/dist/katex.min.js",
    "assets/katex.css": "node_modules/katex/dist/katex.min.css",
    **{f"assets/fonts/{font.name}": font for font in FONTS.glob("*.woff2")},
    "assets/equations.js": "equations.js",
    "assets/manual.css": "manual.css",
}
SOURCE_LINK = re.compile(r"\[([^\]]+)\]\((\.\./[^)#]*)[^)]*\)")
FENCED_EQUATION = re.compile(r"^```math\n(.*?)^```", re.S | re.M)


def on_files(files, config):
    sys.path.insert(0, str(ROOT))
    from tests.docs.reference import modules, render

    page = render("Modules and constants", modules.lines)
    files.append(File.generated(config, "reference/modules.md", content=page))
    for name, source in ASSETS.items():
        files.append(File.generated(config, name, content=(HERE / source).read_bytes()))


def name_source_file(link, page):
    """The built manual has only docs/, so a link to another file becomes that file's path."""
    target = ((ROOT / "docs" / page.file.src_uri).parent / link[2]).resolve()
    if target.is_relative_to(ROOT / "docs") or not target.exists():
        return link[0]
    return f"{link[1]} (`{target.relative_to(ROOT)}`)"


def on_page_markdown(markdown, page, **_):
    markdown = SOURCE_LINK.sub(lambda found: name_source_file(found, page), markdown)
    return FENCED_EQUATION.sub(lambda found: f"$$\n{found[1]}$$", markdown)
