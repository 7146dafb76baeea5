"""The PTX instructions that only compute, each as a C expression.

A register is an unsigned integer that holds raw bits. `Operands` reads and writes it as the instruction's type.
"""

import re

from .parser import bits, split

_BINARY = {"add": "+", "sub": "-", "and": "&", "or": "|", "xor": "^"}
_RELATIONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_RELATIONS |= {"lo": "<", "ls": "<=", "hi": ">", "hs": ">="}
_TO_INTEGER = {"rni": "rint", "rzi": "trunc", "rmi": "floor", "rpi": "ceil"}
_DIRECTED = {"rz": "FE_TOWARDZERO", "rm": "FE_DOWNWARD", "rp": "FE_UPWARD"}
_SPECIAL = {"%laneid": "(lane->index % 32)", "WARP_SZ": "32"}
_SPECIAL |= {"%envreg1": "(lane->grid_workspace >> 32)", "%envreg2": "(u32)lane->grid_workspace"}

#: {0}, {1} and {2} are the sources, and {f} is the suffix of C's single-precision functions.
_FLOAT = {
    "mul": "{0} * {1}",
    "div": "{0} / {1}",
    "neg": "-{0}",
    "rcp": "1 / {0}",
    "abs": "fabs{f}({0})",
    "min": "fmin{f}({0}, {1})",
    "max": "fmax{f}({0}, {1})",
    "fma": "fma{f}({0}, {1}, {2})",
    "sqrt": "sqrt{f}({0})",
    "rsqrt": "1 / sqrt{f}({0})",
    "ex2": "exp2{f}({0})",
    "lg2": "log2{f}({0})",
    "copysign": "copysign{f}({1}, {0})",
}
#: {n} is the width in bits.
_INTEGER = {
    "div": "{1} ? {0} / {1} : -1",
    "rem": "{1} ? {0} % {1} : -1",
    "neg": "-{0}",
    "abs": "{0} < 0 ? -{0} : {0}",
    "min": "{0} < {1} ? {0} : {1}",
    "max": "{0} > {1} ? {0} : {1}",
    "popc": "__builtin_popcountll({0})",
    "clz": "{0} ? __builtin_clzll({0}) + {n} - 64 : {n}",
    "prmt": "permute_bytes({0}, {1}, {2})",
    "bfi": "insert_bits({0}, {1}, {2}, {3})",
    "bfe": "(typeof({0}))({0} << ({n} - {1} - {2})) >> ({n} - {2})",
}


def identifier(name):
    return re.sub(r"\W", "_", name)


def c_type(kind):
    return "u8" if kind == "pred" else kind.replace("b", "u")


class Operands:
    """One instruction's operands in C. `addresses` maps the variables in scope to where they are."""

    def __init__(self, instruction, addresses):
        self.opcode, self.modifiers, self.types = instruction.opcode, instruction.modifiers, instruction.types
        self.names, self.addresses = instruction.operands, addresses
        self.type = self.types[-1] if self.types else "b32"
        self.width, self.floating = bits(self.type), self.type[0] == "f"

    def raw(self, name):
        if name in self.addresses or name in _SPECIAL:
            return self.addresses.get(name) or _SPECIAL[name]
        if special := re.fullmatch(r"%(n?tid|n?ctaid)\.([xyz])", name):
            return f"lane->{special[1]}[{'xyz'.index(special[2])}]"
        if re.fullmatch(r"0[dDfF][0-9a-fA-F]{8,}", name):
            return f"0x{name[2:]}ull"
        if re.match(r"-?\d", name):
            return f"({name.rstrip('U')}ull)"
        return "!" + identifier(name[1:]) if name[0] == "!" else identifier(name)

    def _flushed(self, value, kind):
        return f"flush_subnormal({value})" if kind == "f32" and "ftz" in self.modifiers else value

    def read(self, position, kind=None):
        kind, raw = kind or self.type, self.raw(self.names[position])
        return self._flushed(f"as_{kind}({raw})", kind) if kind[0] == "f" else f"(({c_type(kind)}){raw})"

    def write(self, value, kind=None, name=None):
        kind, name = kind or self.type, name or self.names[0]
        if name == "_":
            return ""
        value = f"bits_{kind}({self._flushed(value, kind)})" if kind[0] == "f" else f"({c_type(kind)})({value})"
        return f"{identifier(name)} = {value};"

    def chosen(self, table):
        """The entry for whichever modifier the table has, or None."""
        return next((table[modifier] for modifier in self.modifiers if modifier in table), None)


def _move(o):
    target, source = o.names
    if target[0] == "{":
        parts = split(target)
        step = o.width // len(parts)
        return "".join(o.write(f"(u64){o.raw(source)} >> {step * i}", f"u{step}", name) for i, name in enumerate(parts))
    parts = split(source)
    step = o.width // len(parts)
    return o.write(" | ".join(f"(u64)(u{step}){o.raw(p)} << {step * i}" for i, p in enumerate(parts)), f"u{o.width}")


def _convert(o):
    to, value = o.types[0], o.read(1, o.types[1])
    if rounding := o.chosen(_TO_INTEGER):
        value = f"{rounding}({value})"
    if o.floating and to[0] != "f":
        low, high = (0, 2 ** bits(to) - 1) if to[0] == "u" else (-(2 ** (bits(to) - 1)), 2 ** (bits(to) - 1) - 1)
        value = f"saturate({value}, {low}.L, {high}.L)"
    elif "sat" in o.modifiers:
        if to[0] != "f":
            raise NotImplementedError("cvt.sat between integers")
        value = f"saturate({value}, 0, 1)"
    return o.write(f"({c_type(to)})({value})", to)


def _compare(o):
    relation, a, b = o.modifiers[0], o.read(1), o.read(2)
    unordered = f"__builtin_isunordered({a}, {b})" if o.floating else "0"
    if relation in ("nan", "num"):
        test = unordered if relation == "nan" else f"!{unordered}"
    else:
        test = f"{a} {_RELATIONS[relation[:2]]} {b}"
        test = f"{unordered} || {test}" if relation[2:] == "u" else f"!{unordered} && {test}"
    if combine := o.chosen(_BINARY):
        test = f"({test}) {combine} {o.raw(o.names[3])}"
    return o.write(test, "pred")


def _multiply_integers(o):
    double = f"{o.type[0]}{2 * o.width}"
    kind = double if "wide" in o.modifiers else o.type
    product = f"(({double}){o.read(1)} * {o.read(2)} >> {o.width if 'hi' in o.modifiers else 0})"
    return o.write(f"{product} + {o.read(3, kind)}" if o.opcode == "mad" else product, kind)


def _shift(o):
    value, count = o.read(1), o.read(2, "u32")
    beyond = f"{value} >> {o.width - 1}" if o.opcode == "shr" and o.type[0] == "s" else "0"
    return o.write(f"{count} >= {o.width} ? {beyond} : {value} {'<<' if o.opcode == 'shl' else '>>'} {count}")


def _funnel_shift(o):
    pair = f"((u64){o.read(2)} << 32 | {o.read(1)})"
    count = f"({o.read(3)} & 31)" if "wrap" in o.modifiers else f"({o.read(3)} < 32 ? {o.read(3)} : 32)"
    return o.write(f"{pair} << {count} >> 32" if "l" in o.modifiers else f"{pair} >> {count}")


def _classify(o):
    test = {"finite": "isfinite", "infinite": "isinf", "notanumber": "isnan", "number": "!isnan"}[o.modifiers[0]]
    return o.write(f"!!{test}({o.read(1)})", "pred")


_IRREGULAR = {
    "mov": _move,
    "cvt": _convert,
    "setp": _compare,
    "testp": _classify,
    "shl": _shift,
    "shr": _shift,
    "shf": _funnel_shift,
    "not": lambda o: o.write(("!" if o.type == "pred" else "~") + o.read(1)),
    "selp": lambda o: o.write("{2} ? {0} : {1}".format(*map(o.raw, o.names[1:])), f"u{o.width}"),
}


def _compute(o):
    if o.opcode in _IRREGULAR:
        return _IRREGULAR[o.opcode](o)
    if o.opcode in ("mul", "mad") and not o.floating:
        return _multiply_integers(o)
    table = _FLOAT if o.floating else _INTEGER
    formula = f"{{0}} {_BINARY[o.opcode]} {{1}}" if o.opcode in _BINARY else table.get(o.opcode)
    if formula is None or {"cc", "sat"} & set(o.modifiers):
        raise NotImplementedError(f"the PTX instruction {'.'.join([o.opcode, *o.modifiers])}")
    sources = map(o.read, range(1, len(o.names)))
    return o.write(formula.format(*sources, f="f" * (o.type == "f32"), n=o.width))


def compute(o):
    """The C statement for an instruction that touches neither memory nor other lanes."""
    direction = o.chosen(_DIRECTED)
    if direction is None:
        return _compute(o)
    # The compiler must not move the operation across the change of rounding mode.
    pin = [f"PIN({identifier(name)});" if name[0] == "%" else "" for name in o.names]
    return f"fesetround({direction}); {''.join(pin[1:])} {_compute(o)} {pin[0]} fesetround(FE_TONEAREST);"
