"""Run the Structured Text that mpcd writes, as parsed by tree-sitter's IEC 61131-3 grammar.

It knows only the standard's statements and functions that the block uses. It is stricter than a
PLC: no type converts by itself, an integer may not overflow, and an index must be in range.
A REAL has 32 bits. It refuses what some compilers get wrong or lack: FOR, LREAL, NOT before a
bracket, arrays of two dimensions, and names of over 32 characters.
"""

import functools
import operator
import re
from collections import Counter
from types import SimpleNamespace

import numpy as np
import tree_sitter
import tree_sitter_iec61131_3_st

RANGES = {
    "INT": range(-(2**15), 2**15),
    "DINT": range(-(2**31), 2**31),
    "UDINT": range(2**32),
    "DWORD": range(2**32),
}
ZEROS = {"BOOL": False, "REAL": np.float32(0), "TIME": 0.0} | dict.fromkeys(RANGES, 0)
WHOLE = "a whole number"  # the type of a literal, until it meets another
NUMBERS = ("INT", "DINT", "UDINT", "REAL", WHOLE)
COMPARISONS = {"=": "eq", "<>": "ne", "<": "lt", "<=": "le", ">": "gt", ">=": "ge"}
ARITHMETIC = {"+": "add", "-": "sub", "*": "mul", "/": "floordiv", "MOD": "mod"}
LOGIC = {"AND": "and_", "OR": "or_", "XOR": "xor"}
CONVERSIONS = {
    "REAL_TO_DINT": lambda value: round(float(value)),
    "DINT_TO_REAL": np.float32,
    "DINT_TO_INT": int,
    "DINT_TO_DWORD": lambda value: value % 2**32,
    **dict.fromkeys(("DINT_TO_UDINT", "UDINT_TO_DINT", "UDINT_TO_DWORD", "DWORD_TO_DINT"), int),
}
SELECTIONS = {"ABS": abs, "MAX": max, "LIMIT": lambda low, value, high: min(max(value, low), high)}


def parse(text):
    language = tree_sitter.Language(tree_sitter_iec61131_3_st.language())
    root = tree_sitter.Parser(language).parse(text.encode("ascii")).root_node
    if root.has_error:
        while faulty := [child for child in root.children if child.has_error]:
            root = faulty[0]
        raise SyntaxError(f"line {root.start_point[0] + 1}: {root.text[:80]}")
    return root


class Block:
    """An instance of the text's function block. A structure's members go by their own names."""

    def __init__(self, text):
        self._unit = _compile(text)
        self._memory = self._unit.new_memory()
        self.parameters = self._unit.parameters

    def _name(self, name):
        return f"io.{name.lower()}" if f"io.{name.lower()}" in self._memory else name.lower()

    def __getitem__(self, name):
        return self._memory[self._name(name)]

    def __setitem__(self, name, value):
        kind = self._unit.types[name := self._name(name)]
        assert name in self._unit.inputs, f"{name} is no input"
        if isinstance(kind, tuple):
            assert len(value) == len(self[name])
            value = list(map(np.float32, value))
        else:
            value = np.float32(value) if kind == "REAL" else _fitted(kind, value)
        self._memory[name] = value

    def __contains__(self, name):
        return self._name(name) in self._memory

    def scan(self, seconds):
        """Run the body once, with the timers' clock at `seconds`. Return the turns of its loops."""
        self._memory["the time"], self._memory["the turns"] = seconds, 0
        with np.errstate(all="ignore"):
            self._unit.body(self._memory)
        return self._memory["the turns"]

    def settle(self, seconds):
        """Scan until any plan under test has its answer."""
        self.scan(seconds)
        while self._memory.get("testing"):
            self.scan(seconds)


@functools.lru_cache
def _compile(text):
    *types, node = _parts(parse(text))
    assert node.type == "function_block_declaration"
    structures = dict(map(_parts, (one for declared in types for one in _parts(declared))))
    return _Unit(node, {_word(name): _parts(members) for name, members in structures.items()})


def _parts(node, field=None):
    nodes = node.children_by_field_name(field) if field else node.children
    return [n for n in nodes if n.is_named and n.type not in ("comment", "empty_statement")]


def _word(node):
    return node.text.decode().lower()


def _fitted(kind, value):
    if kind in RANGES and value not in RANGES[kind]:
        raise OverflowError(f"{value} is no {kind}")
    return value


def _common(node, *kinds):
    found = set(kinds) - {WHOLE} or {WHOLE}
    if len(found) > 1 or (WHOLE in kinds and not found <= {WHOLE, *RANGES}):
        raise TypeError(f"{kinds} in {node.text}")
    return found.pop()


class _Unit:
    """A function block, turned into closures over its memory."""

    def __init__(self, node, structures):
        self.structures, self.types, self.initial = structures, {}, {}
        self.inputs, self.read_only, self.parameters = [], set(), Counter()
        for section in (part for part in _parts(node) if part.type.startswith("var_")):
            for declaration in _parts(section):
                if declaration.type == "variable_declaration":
                    self.parameters[section.type] += 1
                    self._declare(section, declaration)
        self.body = self._statements(_parts(node, "body"))

    def new_memory(self):
        return {name: make() for name, make in self.initial.items()}

    def _declare(self, section, node, owner=""):
        name, kind = _word(_parts(node)[0]), node.child_by_field_name("type")
        assert re.fullmatch("[a-z](_?[a-z0-9])*", name) and len(name) <= 32, name
        name = owner + name
        assert name not in self.types, name
        if _word(kind) in self.structures:
            for member in self.structures[_word(kind)]:
                self._declare(section, member, f"{name}.")
            return
        if section.type in ("var_input", "var_in_out"):
            self.inputs.append(name)
        if section.type == "var_input" or section.text.startswith(b"VAR CONSTANT"):
            self.read_only.add(name)
        element = (kind.child_by_field_name("element_type") or kind).text.decode()
        given = [self._typed(value, element)({}) for value in _parts(node, "initial_value")]
        self.types[name] = (element,) if kind.type == "array_type" else element
        if kind.type == "array_type":
            ((low, high),) = ([int(end.text) for end in _parts(r)] for r in _parts(kind, "range"))
            array = given or [ZEROS[element]] * (high + 1)
            assert (low, len(array)) == (0, high + 1), name
            self.initial[name] = array.copy
        elif element == "TON":
            self.initial[name] = lambda: SimpleNamespace(since=None, Q=False)
        else:
            first = given[0] if given else ZEROS[element]
            self.initial[name] = lambda: first

    def _statements(self, nodes):
        steps = [getattr(self, node.type)(node) for node in nodes]

        def run(memory):
            for step in steps:
                step(memory)

        return run

    def _expression(self, node):
        return getattr(self, node.type)(node)

    def _typed(self, node, wanted):
        kind, value = self._expression(node)
        _common(node, kind, wanted)
        return value

    def assignment_statement(self, node):
        left, right = _parts(node)
        name = _word(_parts(left)[0] if left.type == "index_expression" else left)
        assert name not in self.read_only, f"{name} may not be written"
        value = self._typed(right, self._expression(left)[0])
        if left.type != "index_expression":
            return lambda m: m.__setitem__(name, value(m))
        key = self._key(left)
        return lambda m: m[name].__setitem__(key(m), value(m))

    def if_statement(self, node):
        branches = [(node, "consequence")]
        branches += [(part, "body") for part in _parts(node) if part.type.endswith("_clause")]
        choices = []
        for branch, field in branches:
            condition = branch.child_by_field_name("condition")
            test = self._typed(condition, "BOOL") if condition else lambda m: True
            choices.append((test, self._statements(_parts(branch, field))))

        def run(memory):
            for test, body in choices:
                if test(memory):
                    return body(memory)

        return run

    def while_statement(self, node):
        test = self._typed(node.child_by_field_name("condition"), "BOOL")
        body = self._statements(_parts(node, "body"))

        def run(memory):
            while test(memory):
                memory["the turns"] += 1
                assert memory["the turns"] < 10**5, "the watchdog has stopped the PLC"
                body(memory)

        return run

    def invocation_statement(self, node):
        name, arguments = _parts(_parts(node)[0])
        given = {_word(key): value for key, value in map(_parts, _parts(arguments))}
        assert self.types[_word(name)] == "TON" and given.keys() == {"in", "pt"}
        running, preset = self._typed(given["in"], "BOOL"), self._typed(given["pt"], "TIME")

        def run(memory):
            timer, now = memory[_word(name)], memory["the time"]
            timer.since = (now if timer.since is None else timer.since) if running(memory) else None
            timer.Q = timer.since is not None and now - timer.since >= preset(memory)

        return run

    def identifier(self, node):
        return self.types[_word(node)], operator.itemgetter(_word(node))

    def index_expression(self, node):
        name, key = _word(_parts(node)[0]), self._key(node)
        return self.types[name][0], lambda m: m[name][key(m)]

    def _key(self, node):
        array, index = _parts(node)
        name, index = _word(array), self._typed(index, "DINT")

        def key(memory):
            found = index(memory)
            assert 0 <= found < len(memory[name]), f"{name}[{found}]"
            return found

        return key

    def member_access_expression(self, node):
        if _word(node) in self.types:
            return self.identifier(node)
        name, member = map(_word, _parts(node))
        assert (self.types[name], member) == ("TON", "q")
        return "BOOL", lambda m: m[name].Q

    def parenthesized_expression(self, node):
        return self._expression(*_parts(node))

    def boolean_literal(self, node):
        value = _word(node) == "true"
        return "BOOL", lambda m: value

    def real_literal(self, node):
        assert b"." in node.text
        value = np.float32(_word(node))
        return "REAL", lambda m: value

    def integer_literal(self, node):
        value = int(_word(node).replace("16#", "0x"), 0)
        return WHOLE, lambda m: value

    def typed_literal(self, node):
        kind, literal = _parts(node)
        return kind.text.decode(), self._typed(literal, kind.text.decode())

    def time_literal(self, node):
        seconds = int(re.fullmatch(r"t#(\d+)ms", _word(node))[1]) / 1000
        return "TIME", lambda m: seconds

    def unary_expression(self, node):
        kind, value = self._expression(*_parts(node))
        if node.children[0].type == "-" and kind in ("REAL", WHOLE):
            return kind, lambda m: -value(m)
        assert node.children[0].type == "NOT" and kind == "BOOL"
        assert _parts(node)[0].type in ("identifier", "index_expression"), node.text
        return kind, lambda m: not value(m)

    def binary_expression(self, node):
        (one, left), (other, right) = map(self._expression, _parts(node))
        kind, sign = _common(node, one, other), node.child_by_field_name("operator").type
        apply = getattr(operator, (COMPARISONS | LOGIC | ARITHMETIC)[sign])
        if sign in COMPARISONS:
            return "BOOL", lambda m: bool(apply(left(m), right(m)))
        if sign in LOGIC:
            assert kind in ("BOOL", "DWORD"), node.text
            return kind, lambda m: apply(left(m), right(m))
        if (sign, kind) == ("/", "REAL"):
            return kind, lambda m: left(m) / right(m)
        assert kind in NUMBERS, node.text

        def calculate(memory):
            one, other = left(memory), right(memory)
            # Python divides as a PLC does only without signs.
            assert sign not in ("/", "MOD") or (one >= 0 and other > 0), node.text
            return _fitted(kind, apply(one, other))

        return kind, calculate

    def call_expression(self, node):
        name, arguments = _parts(node)[0].text.decode(), _parts(_parts(node)[1])
        if name in CONVERSIONS:
            source, kind = name.split("_TO_")
            value = self._typed(*arguments, source)
            return kind, lambda m: _fitted(kind, CONVERSIONS[name](value(m)))
        if name == "SHR":
            value, places = map(self._typed, arguments, ("DWORD", "INT"))
            return "DWORD", lambda m: value(m) >> places(m)
        kinds, values = zip(*map(self._expression, arguments), strict=True)
        return _common(node, *kinds), lambda m: SELECTIONS[name](*(v(m) for v in values))
