"""Reads the PTX that NVRTC writes into functions, variables and instructions."""

import re
from typing import NamedTuple

TYPE = re.compile(r"pred|[busf](8|16|32|64)")

_FUNCTION = re.compile(
    r"\.(?:entry|func)\s+(?:\((?P<results>[^)]*)\)\s*)?(?P<name>[\w$]+)\s*(?:\((?P<parameters>[^)]*)\))?"
    r"(?P<tuning>[^{;]*)\{(?P<body>.*?)\n\}\s*(?=\n\s*\.|\Z)",
    re.DOTALL,
)
_VARIABLE = re.compile(
    r"\.(?P<space>global|const|shared|local|param)\s+(?:\.align (?P<align>\d+)\s+)?\.(?P<type>\w+)\s+"
    r"(?:\.ptr\s+(?:\.global\s+)?\.align \d+\s+)?(?P<name>[\w$]+)(?:\[(?P<count>\d*)\])?(?:\s*=\s*(?P<value>[^;]+))?"
)
_STATEMENT = re.compile(r"\s*(?:(?P<brace>[{}])|(?P<label>[\w$]+):(?!:)|(?P<text>[^;]+);)")
_OPERAND = re.compile(r"(?:\{[^}]*\}|\([^)]*\)|[^,])+")


def bits(kind):
    return 8 if kind == "pred" else int(kind[1:])


class Variable(NamedTuple):
    space: str
    name: str
    type: str
    count: int  # 0 for dynamic shared memory
    align: int
    value: str | None

    @property
    def size(self):
        return self.count * bits(self.type) // 8


class Registers(NamedTuple):
    type: str
    names: list[str]


class Label(NamedTuple):
    name: str


class Instruction(NamedTuple):
    """`@guard opcode.modifiers operands`. `types` are those of the modifiers that name a type."""

    guard: str | None
    opcode: str
    modifiers: list[str]
    types: list[str]
    operands: list[str]


class Function(NamedTuple):
    name: str
    parameters: list[Variable]
    results: list[Variable]
    most_threads: int  # from __launch_bounds__
    least_blocks: int
    body: str


class Module(NamedTuple):
    functions: dict[str, Function]
    variables: dict[str, Variable]


def split(text):
    """Operands, or the members of one that is a list in braces or parentheses."""
    if re.fullmatch(r"\{[^}]*\}|\([^)]*\)", text):
        text = text[1:-1]
    return [operand.strip() for operand in _OPERAND.findall(text) if operand.strip()]


def _variable(match):
    count = 1 if match["count"] is None else int(match["count"] or 0)
    align = int(match["align"] or bits(match["type"]) // 8)
    return Variable(match["space"], match["name"], match["type"], count, align, match["value"])


def _variables(text):
    return [_variable(match) for match in _VARIABLE.finditer(text or "")]


def _tuning(match, directive, default):
    found = re.search(rf"\.{directive} (\d+)", match["tuning"])
    return int(found[1]) if found else default


def parse(text):
    text = re.sub(r"//.*|\.(loc|file)\s.*", "", text)
    functions = {
        match["name"]: Function(
            match["name"],
            _variables(match["parameters"]),
            _variables(match["results"]),
            _tuning(match, "maxntid", 1024),
            _tuning(match, "minnctapersm", 1),
            match["body"],
        )
        for match in _FUNCTION.finditer(text)
    }
    outside = _variables(_FUNCTION.sub("", text))
    return Module(functions, {variable.name: variable for variable in outside if variable.space != "param"})


def _registers(text):
    kind, listed = re.fullmatch(r"\.reg\s*\.(\w+)\s+(.*)", text).groups()
    names = []
    for name in split(listed):
        stem, _, count = name.rstrip(">").partition("<")
        names += [f"{stem}{number}" for number in range(int(count))] if count else [name]
    return Registers(kind, names)


def _instruction(text):
    guard, name, operands = re.fullmatch(r"(?:@(\S+) )?(\S+) ?(.*)", text).groups()
    opcode, *modifiers = name.split(".")
    return Instruction(guard, opcode, modifiers, list(filter(TYPE.fullmatch, modifiers)), split(operands))


def statements(function):
    """The body as `Registers`, `Variable`, `Label` and `Instruction`, and "{" and "}" around scopes."""
    for match in _STATEMENT.finditer(function.body):
        text = " ".join((match["text"] or "").split())
        if match["brace"]:
            yield match["brace"]
        elif match["label"]:
            yield Label(match["label"])
        elif text.startswith(".reg"):
            yield _registers(text)
        elif declared := _VARIABLE.match(text):
            yield _variable(declared)
        elif text and not text.startswith(".pragma"):
            yield _instruction(text)
