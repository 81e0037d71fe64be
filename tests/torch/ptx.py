"""A small emulator for PTX without loops: one array lane for each thread, with checked memory."""

import operator
import re

import numpy as np

TYPES = {
    "pred": np.bool_,
    "f32": np.float32,
    **{
        f"{kind}{bits}": np.dtype(f"{'i' if kind == 's' else 'u'}{bits // 8}").type
        for kind in "sub"
        for bits in (32, 64)
    },
}
SIMPLE = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs", "xor")},
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.invert,
    "div": operator.truediv,
    "rcp": np.reciprocal,
    "sqrt": np.sqrt,
    "mov": lambda x: x,
    "shl": operator.lshift,
    "shr": operator.rshift,
    "min": np.fmin,
    "max": np.fmax,
    "fma": lambda a, b, c: a.astype(np.float64) * b + c,
}
ROUNDINGS = {"rzi": np.trunc, "rmi": np.floor, "rpi": np.ceil, "rni": np.rint}
STATEMENT = re.compile(r"(?:@(!?)(%p\d+)\s+)?([a-z][\w.:]*)\s*(.*);")


def flushed(x):
    return np.where(abs(x) < np.finfo(np.float32).tiny, x * np.float32(0), x)


def compared(test, a, b):
    is_nan = (a != a) | (b != b)
    if test in ("nan", "num"):
        return is_nan == (test == "nan")
    found = getattr(operator, test[:2])(a, b)
    return found | is_nan if test.endswith("u") else found & ~is_nan


class Machine:
    """`arguments` are integers and tensors. With `rng`, ex2.approx is off by up to 2 ulp."""

    def __init__(self, arguments, blocks, threads, rng=None):
        lanes = np.arange(blocks * threads)
        self.registers = {"%ctaid.x": lanes // threads, "%tid.x": lanes % threads}
        self.registers = {name: own.astype(np.uint64) for name, own in self.registers.items()}
        self.parameters = [x if isinstance(x, int) else x.data_ptr() for x in arguments]
        self.memory, self.rng, self.lanes = [], rng, len(lanes)
        for tensor in (x for x in arguments if not isinstance(x, int)):
            span = 1 + sum(
                (n - 1) * step for n, step in zip(tensor.shape, tensor.stride(), strict=True)
            )
            words = tensor.detach().as_strided((span,), (1,)).numpy().view(np.uint32)
            self.memory.append((tensor.data_ptr(), words))

    def read(self, text, kind):
        if text.startswith("%"):
            bits = self.registers[text]
        else:
            number = int(text[2:], 16) if text.startswith("0f") else int(text, 0)
            bits = np.full(self.lanes, number % 2**64, np.uint64)
        if kind == "pred":
            return bits != 0
        return (bits.astype(np.uint32) if kind.endswith("32") else bits).view(TYPES[kind])

    def write(self, name, values, is_active):
        if values.dtype == np.float32:
            values = values.view(np.uint32)
        bits = (values.astype(np.int64) if values.dtype.kind == "i" else values).astype(np.uint64)
        self.registers[name] = np.where(is_active, bits, self.registers.get(name, np.uint64(0)))

    def access(self, address, names, is_load, is_active):
        base, _, offset = address.partition("+")
        places = self.read(base.strip(), "s64") + int(offset or 0)
        assert not (places[is_active] % (4 * len(names))).any(), "a misaligned access"
        is_left = is_active.copy()
        for start, words in self.memory:
            index = (places - start) // 4
            is_here = is_left & (index >= 0) & (index + len(names) <= len(words))
            is_left &= ~is_here
            for j, name in enumerate(names if is_here.any() else ()):
                if is_load:
                    self.write(name, words[np.where(is_here, index + j, 0)], is_here)
                else:
                    words[index[is_here] + j] = self.read(name, "u32")[is_here]
        assert not is_left.any(), "an access out of bounds"

    def compute(self, name, options, operands):
        kind = options[-1]
        if name == "selp":
            return np.where(
                self.read(operands[2], "pred"), *(self.read(x, kind) for x in operands[:2])
            )
        if "wide" in options:
            wide = kind[0] + "64"
            a, b = (self.read(x, kind).astype(TYPES[wide]) for x in operands[:2])
            return a * b + (self.read(operands[2], wide) if name == "mad" else 0)
        values = [self.read(x, kind) for x in operands]
        flush = flushed if "ftz" in options else lambda x: x
        values = [flush(x) for x in values]
        if name == "setp":
            return compared(options[0], *values)
        if name == "cvt":
            (x,), target = values, TYPES[options[-2]]
            x = ROUNDINGS.get(options[0], lambda x: x)(x)
            if kind == "f32" and target is not np.float32:
                x = np.nan_to_num(x.astype(np.float64)).clip(
                    np.iinfo(target).min, np.iinfo(target).max
                )
            return x.astype(target)
        if name == "ex2":
            noise = self.rng.uniform(-1, 1, self.lanes) * 2.0**-23 if self.rng else 0
            return flush(
                (np.exp2(values[0].astype(np.float64)) * (1 + noise * (values[0] != 0))).astype(
                    np.float32
                )
            )
        if name == "mad":
            return values[0] * values[1] + values[2]
        return flush(SIMPLE[name](*values).astype(TYPES[kind]))

    @np.errstate(all="ignore")
    def run(self, ptx):
        body = ptx[ptx.index(".entry") :].partition("{")[2].partition("\tret;")[0]
        is_running, waiting = np.ones(self.lanes, bool), {}
        for line in (line.partition("//")[0].strip() for line in body.splitlines()):
            if line.endswith(":"):
                is_running = is_running | waiting.pop(line[:-1], False)
            if not line or line[0] in ".$":
                continue
            negation, guard, instruction, rest = STATEMENT.fullmatch(line).groups()
            name, *options = instruction.split(".")
            is_active = is_running & (self.read(guard, "pred") != bool(negation) if guard else True)
            operands = re.findall(r"[^\s,{}]+", re.sub(r"\[.*\]", "", rest))
            address = re.search(r"\[(.*)\]", rest)
            if name == "bra":
                waiting[operands[0]] = waiting.get(operands[0], False) | is_active
                is_running = is_running & ~is_active
            elif "param" in options:
                value = self.parameters[int(address[1].rpartition("_")[2])]
                self.write(operands[0], np.full(self.lanes, value), is_active)
            elif name in ("ld", "st"):
                self.access(address[1], operands, name == "ld", is_active)
            else:
                self.write(operands[0], self.compute(name, options, operands[1:]), is_active)
        assert not waiting, "a jump backwards"
