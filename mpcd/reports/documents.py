"""Reports as HTML files that need nothing else, and that print well."""

from functools import cache
from typing import Any

import jinja2

from mpcd.reports import formatting
from mpcd.reports.accuracy import accuracy_of
from mpcd.reports.drawing import comparison_svg
from mpcd.version import __version__


def environment(*packages: str) -> jinja2.Environment:
    """Find templates in these packages, and then among the reports'. Text is always escaped."""
    made = jinja2.Environment(
        loader=jinja2.ChoiceLoader([jinja2.PackageLoader(p) for p in (*packages, "mpcd.reports")]),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    made.globals.update(
        words=formatting,
        version=__version__,
        accuracy_of=accuracy_of,
        comparison_svg=comparison_svg,
    )
    return made


_environment = cache(environment)


def render(package: str, template: str, /, **values: Any) -> str:
    """Fill a template from the folder `templates` of the package that owns the page."""
    page = _environment(package).get_template(template).render(**values)
    return page.encode(errors="replace").decode()
