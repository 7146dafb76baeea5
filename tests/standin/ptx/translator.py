"""Turns one PTX kernel, and the functions that it calls, into C. device.h has what that C relies on."""

import re
from typing import NamedTuple

from .arithmetic import Operands, c_type, compute, identifier
from .parser import Instruction, Label, Registers, Variable, bits, split, statements

_ORDERS = {"acquire": "ACQUIRE", "release": "RELEASE", "acq_rel": "ACQ_REL", "relaxed": "RELAXED"}
_SHUFFLES = {"bfly": "BUTTERFLY", "up": "UP", "down": "DOWN", "idx": "INDEXED"}
_ATOMICS = {
    "add": "old + {0}",
    "min": "old < {0} ? old : {0}",
    "max": "old > {0} ? old : {0}",
    "or": "old | {0}",
    "and": "old & {0}",
    "exch": "{0}",
    "cas": "old == {0} ? {1} : old",
}
#: Instructions on doubles that leave the FP64 units alone. A sign is a modifier of the next instruction's operand.
_MOVES = {"ld", "st", "mov", "selp", "neg", "abs", "copysign"}
#: Instructions that become a short routine in machine code.
_ROOTS = {"div", "sqrt", "rcp", "rsqrt"}
_ROOT_OPERATIONS = 10


class Program(NamedTuple):
    code: str
    shared_bytes: int  # static; the dynamic part follows it
    interacts: bool  # whether lanes wait for each other


def _pointer(o, position, kind, count=1):
    base, _, offset = o.names[position].strip("[]").partition("+")
    address = f"(u64){o.raw(base.strip())} + ({offset or 0})"
    if "shared" in o.modifiers:
        address = f"(u64)lane->shared + (u32)({address})"
    return f"({kind}*)checked({address}, {1 if 'param' in o.modifiers else o.width // 8 * count})"


def _transfer(o, _):
    storing = o.opcode == "st"
    values = split(o.names[storing])
    kind = o.type if o.type[0] == "s" else f"u{o.width}"
    code = f"{kind}* p = {_pointer(o, not storing, kind, len(values))};"
    if order := o.chosen(_ORDERS):  # a lane that spins on a flag has to let the others run
        if storing:
            return f"{code} __atomic_store_n(p, {o.raw(values[0])}, __ATOMIC_{order});"
        return f"{code} let_others_run(); {identifier(values[0])} = __atomic_load_n(p, __ATOMIC_{order});"
    if storing:
        return code + "".join(f"p[{i}] = {o.raw(name)};" for i, name in enumerate(values))
    if not {"shared", "param", "local", "const"} & set(o.modifiers):
        code += f"lane->loaded += {len(values) * o.width // 8};"
    return code + "".join(f"{identifier(name)} = p[{i}];" for i, name in enumerate(values) if name != "_")


def _atomic(o, _):
    o.names = ["_", *o.names] if o.opcode == "red" else o.names
    kind, new = c_type(o.type), o.chosen(_ATOMICS).format(*map(o.read, range(2, len(o.names))))
    order = o.chosen(_ORDERS) or "RELAXED"
    return (
        f"{kind} *p = {_pointer(o, 1, kind)}, old, new; __atomic_load(p, &old, __ATOMIC_RELAXED); new = {new};"
        f"__atomic_exchange(p, &new, &old, __ATOMIC_{order}); {o.write('old')}"
    )


def _shuffle(o, site):
    target, _, in_range = o.names[0].partition("|")
    value, operand, segments, mask = map(o.raw, o.names[1:])
    code = f"int source = shuffle_source({o.chosen(_SHUFFLES)}, lane->index % 32, {operand}, {segments});"
    code += o.write(f"shuffle({mask}, {value}, source < 0 ? lane->index % 32 : source, {site})", name=target)
    return code + (o.write("source >= 0", "pred", in_range) if in_range else "")


def _barrier(o, site):
    if "warp" in o.modifiers:
        return f"warp_barrier({o.raw(o.names[0])}, {site});"
    if o.names != ["0"]:
        raise NotImplementedError("a barrier on part of a block")
    return f"block_barrier({site});"


def _to_generic(o, _):
    shift = f"{'-' if 'to' in o.modifiers else '+'} (u64)lane->shared" if "shared" in o.modifiers else ""
    return o.write(f"{o.raw(o.names[1])} {shift}")


_EFFECTS = {
    "ld": _transfer,
    "st": _transfer,
    "atom": _atomic,
    "red": _atomic,
    "shfl": _shuffle,
    "bar": _barrier,
    "barrier": _barrier,
    "cvta": _to_generic,
    "bra": lambda o, _: f"goto {identifier(o.names[0])};",
    "ret": lambda *_: "return;",
    "exit": lambda *_: "return;",
    "trap": lambda *_: 'fault("trap");',
    "membar": lambda *_: "",  # lanes take turns on one core, so memory is always in order
    "fence": lambda *_: "",
}


class _Translation:
    def __init__(self, module, entry):
        self.module, self.sites, self.shared_bytes = module, 0, 0
        self.functions, self.lines, self.addresses = [entry], ['#include "device.h"'], {}
        used = set()
        for function in self.functions:  # grows as calls are found
            words = set(re.findall(r"[\w$]+", function.body))
            self.functions += [f for name, f in module.functions.items() if name in words - used]
            used |= words
        self.bodies = [list(statements(function)) for function in self.functions]
        variables = [variable for name, variable in module.variables.items() if name in used]
        variables += [s for body in self.bodies for s in body if isinstance(s, Variable) and s.space == "shared"]
        for variable in sorted(variables, key=lambda variable: variable.count == 0):
            self.declare(variable)
        self.lines += [f"static void {identifier(f.name)}(Lane*, void**);" for f in self.functions]
        for function, body in zip(self.functions, self.bodies, strict=True):
            self.define(function, body)
        self.lines.append(f"void run(Lane* lane, void** arguments) {{ {identifier(entry.name)}(lane, arguments); }}")

    def declare(self, variable):
        name = identifier(variable.name)
        if variable.space == "shared":
            start = -(-self.shared_bytes // variable.align) * variable.align
            self.addresses[variable.name], self.shared_bytes = str(start), start + variable.size
            return
        self.addresses[variable.name] = f"(u64){name}"
        declaration = f"u{bits(variable.type)} {name}[{variable.count}] __attribute__((aligned({variable.align})))"
        if variable.space in ("global", "const"):
            values = map(Operands(Instruction(None, "", [], [], []), {}).raw, split(variable.value or "0"))
            declaration = f"static {declaration} = {{{', '.join(values)}}}"
        self.lines.append(declaration + ";")

    def define(self, function, body):
        for position, variable in enumerate(function.parameters + function.results):
            self.addresses[variable.name] = f"(u64)arguments[{position}]"
        self.lines.append(f"static void {identifier(function.name)}(Lane* lane, void** arguments) {{")
        for statement in body:
            if isinstance(statement, Instruction):
                self.lines.append(self.instruction(statement))
            elif isinstance(statement, Registers):
                self.lines.append(f"u{bits(statement.type)} {', '.join(map(identifier, statement.names))};")
            elif isinstance(statement, Label):
                self.lines.append(f"{identifier(statement.name)}:;")
            elif not isinstance(statement, Variable):
                self.lines.append(statement)
            elif statement.space != "shared":
                self.declare(statement)
        self.lines.append("}")

    def instruction(self, instruction):
        o = Operands(instruction, self.addresses)
        self.sites += 1
        if o.opcode == "call":
            code = self.call(o)
        else:
            code = _EFFECTS[o.opcode](o, self.sites) if o.opcode in _EFFECTS else compute(o)
            if "f64" in instruction.types and o.opcode not in _MOVES:
                code += f"lane->doubles += {_ROOT_OPERATIONS if o.opcode in _ROOTS else 1};"
        return f"if ({o.raw(instruction.guard)}) {{ {code} }}" if instruction.guard else f"{{ {code} }}"

    def call(self, o):
        results, (callee, *arguments) = (split(o.names[0]), o.names[1:]) if o.names[0][0] == "(" else ([], o.names)
        if callee not in self.module.functions:  # as a failed assert makes
            return f'fault("a call of {callee}");'
        pointers = [f"(void*){o.raw(name)}" for name in (split(arguments[0]) if arguments else []) + results]
        return f"{identifier(callee)}(lane, (void*[]){{{', '.join(pointers)}}});"


def translate(module, name):
    translation = _Translation(module, module.functions[name])
    code = "\n".join(translation.lines)
    return Program(code, translation.shared_bytes, bool(re.search(r"(shuffle|_barrier|let_others_run)\(", code)))
