"""The manual names only commands, flags and site-file keys that exist."""

import re

import pytest
from typer.main import get_command

from mpcd.cli.app import build
from mpcd.records import tags
from mpcd.site.load import load_site, section_type
from mpcd.site.schema import Site
from tests.docs.test_docs import PAGES, ROOT

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


@pytest.fixture(scope="module")
def program():
    return get_command(build())


@each_page
def test_commands_and_their_flags_exist(page, program):
    for line in re.findall(r"(?m)(?:^(?:\$ )?|`)mpcd ([a-z][^`#|&\n]*)", code_of(page)):
        command, words = program, line.split()
        while words and not words[0].startswith("-") and hasattr(command, "commands"):
            assert words[0] in command.commands, line
            command = command.commands[words.pop(0)]
        flags = {flag for option in command.params for flag in option.opts} | {"--help"}
        assert set(re.findall(r"(?<= )--[a-z-]+", line)) <= flags, line


@each_page
def test_site_file_keys_exist(page):
    sections = {key: section_type(field.annotation) for key, field in Site.model_fields.items()}
    tag_names = tags.mappable_tags(load_site(ROOT / "config" / "town.toml"))
    named = re.findall(r"(?:`|--set )([a-z]+)\.([a-z_0-9]+)(?=[` =])", page.read_text())
    unknown = [
        f"{section}.{key}"
        for section, key in named
        if sections.get(section) and key not in (*sections[section].model_fields, "toml", "inp")
    ]
    assert [name for name in unknown if name not in tag_names] == []


def code_of(page):
    """Return the page's shell blocks and quoted spans, one to a line."""
    text = page.read_text()
    prose = re.sub(r"(?s)```.*?```", "", text)
    return "\n".join(re.findall(r"(?s)```sh\n(.*?)```", text) + re.findall(r"`([^`\n]+)`", prose))
