"""The pages that are generated from the code. `python -m tests.docs.reference` rewrites them."""

from pathlib import Path

from tests.docs.reference import commands, monitoring, plant, python, site_file

DOCS = Path(__file__).parents[3] / "docs"
MARK = "<!-- Generated from the code by `python -m tests.docs.reference`. Do not edit. -->"
PAGES = {
    "site-file.md": ("Site file", site_file.lines),
    "reference/commands.md": ("Commands", commands.lines),
    "reference/tags.md": ("Tags", plant.lines),
    "reference/alarms.md": ("Alarm codes", monitoring.alarm_lines),
    "reference/metrics.md": ("Metrics", monitoring.metric_lines),
    "reference/python.md": ("Python API", python.lines),
}


def render(title, lines):
    return "\n".join((f"# {title}\n\n{MARK}\n", *lines())).rstrip() + "\n"
