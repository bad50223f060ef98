"""What `import mpcd` gives, from signatures and docstrings."""

import dataclasses
import inspect

import mpcd
from tests.docs.reference.source import field_docstrings, header, row

CONDITIONS_FOR_CALLERS = ("start", "zone_demand_l_s", "source_head_m", "tank_level_m")
"""The daemon fills the other fields, which may change between releases."""


def call(name, function):
    signature = inspect.signature(function)
    given = [p for p in signature.parameters.values() if p.name != "self"]
    shown = [p.replace(annotation=p.empty) for p in given]
    shown = [p.replace(default=...) if callable(p.default) else p for p in shown]
    return f"{name}{inspect.Signature(shown)}".replace("Ellipsis", "...")


def class_lines(record):
    has_own = record.__doc__ and not record.__doc__.startswith(f"{record.__name__}(")
    if has_own:
        yield inspect.cleandoc(record.__doc__)
    meanings = field_docstrings(record)
    fields = dataclasses.fields(record) if dataclasses.is_dataclass(record) else ()
    members = {field.name: meanings.get(field.name, "") for field in fields}
    if record is mpcd.Conditions:
        members = {name: members[name] for name in CONDITIONS_FOR_CALLERS}
    for name, member in vars(record).items():
        if inspect.isfunction(member) and not name.startswith("_"):
            members[call(name, member)] = member.__doc__ or ""
        elif isinstance(member, property):
            members[name] = member.__doc__ or ""
    public = [row(f"`{name}`", text) for name, text in members.items() if name[0] != "_"]
    if public:
        yield header("Member", "Meaning")
        yield from public


def lines():
    yield inspect.cleandoc(mpcd.__doc__)
    yield "\n[Python](../python.md) has an example."
    for name in sorted(mpcd.__all__, key=lambda name: name[0].isupper()):
        exported = getattr(mpcd, name)
        yield f"\n## `{name}`\n"
        if inspect.isfunction(exported):
            yield f"`mpcd.{call(name, exported)}`\n\n{inspect.getdoc(exported)}"
        else:
            yield from class_lines(exported)
