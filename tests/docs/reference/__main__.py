from tests.docs.reference import DOCS, PAGES, render

for name, page in PAGES.items():
    (DOCS / name).write_text(render(*page))
