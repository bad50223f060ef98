"""Read the docstrings that Python does not keep, and write Markdown tables."""

import ast
import inspect
from itertools import pairwise


def assigned_name(statement):
    match statement:
        case ast.AnnAssign(target=ast.Name(id=name)) | ast.Assign(targets=[ast.Name(id=name)]):
            return name
    return None


def docstrings_under_names(body):
    return {
        assigned_name(statement): below.value.value
        for statement, below in pairwise(body)
        if assigned_name(statement)
        and isinstance(below, ast.Expr)
        and isinstance(below.value, ast.Constant)
    }


def field_docstrings(record):
    """Read the docstring under each field. Pydantic could, but would slow every command's start."""
    found = {}
    for owner in reversed(record.__mro__):
        if owner.__module__.startswith("mpcd."):
            found |= docstrings_under_names(ast.parse(inspect.getsource(owner)).body[0].body)
    return found


def row(*cells):
    return f"| {' | '.join(' '.join(str(cell).split()).replace('|', '&#124;') for cell in cells)} |"


def header(*cells):
    return f"\n{row(*cells)}\n{'|---' * len(cells)}|"


def quoted(names):
    return ", ".join(f"`{name}`" for name in names)
