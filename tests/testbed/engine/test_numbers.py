"""The compiler's arithmetic, against Python's own integers."""

import ctypes
import operator
import random

import llvmlite.binding as llvm
import numpy as np

from qroute.testbed.engine import machine_code
from qroute.testbed.engine.compiler.code import FUNCTION, Code
from qroute.testbed.engine.compiler.numbers import bounds

INPUTS = [(1, False), (7, True), (32, False), (63, False), (64, False), (64, True), (130, True)]
WORDS = 8  # of each input and result


def wrapped(value, bits, signed):
    low = bounds(bits, signed)[0]
    return (value - low) % (1 << bits) + low


def random_step(draw, values):
    """A new number, and the function of the inputs that it should be."""
    (a, f), (b, g), (c, h) = (draw.choice(values) for _ in range(3))
    bits, signed = draw.choice([1, 8, 63, 64, 65, 128]), draw.random() < 0.5
    low, high = bounds(bits, signed)
    same = [operator.add, operator.sub, operator.mul, operator.and_, operator.or_, operator.xor]
    op = draw.choice([*same, operator.lt, operator.ge])
    steps = [
        *[(lambda: op(a, b), lambda x: int(op(f(x), g(x))))] * 6,
        (lambda: a << b.wrap(7), lambda x: f(x) << g(x) % 128),
        (lambda: a >> b.wrap(9), lambda x: f(x) >> g(x) % 512),
        (lambda: a.wrap(64) % b.wrap(64), lambda x: f(x) % 2**64 % max(g(x) % 2**64, 1)),
        (lambda: a.wrap(64) // b.wrap(9), lambda x: f(x) % 2**64 // max(g(x) % 512, 1)),
        (lambda: a.wrap(bits, signed), lambda x: wrapped(f(x), bits, signed)),
        (lambda: a.saturate(bits, signed), lambda x: min(max(f(x), low), high)),
        (lambda: a.choose(b, c), lambda x: g(x) if f(x) else h(x)),
        (lambda: a.at_most(b), lambda x: min(f(x), g(x))),
    ]
    make, function = draw.choice(steps)
    return make(), function


def test_every_operation_is_exact_and_stays_within_its_bounds():
    draw, code = random.Random(1), Code()
    given, results = map(code.memory, code.arguments)
    values = [
        (given.get_unsigned(WORDS * i, bits).wrap(bits, signed), operator.itemgetter(i))
        for i, (bits, signed) in enumerate(INPUTS)
    ]
    values += [(code.constant(n), lambda x, n=n: n) for n in (0, -1, 5, 2**64 - 1, -(2**63))]
    while len(values) < 150:
        shallow = values[:12] + draw.sample(values, 4)
        values.append(random_step(draw, [each for each in shallow if each[0].width <= 192]))
    for i, (number, _) in enumerate(values):
        results.set(WORDS * i, number, 64 * WORDS)
    code.give(0)
    engine = llvm.create_mcjit_compiler(
        llvm.parse_assembly(code.text()), machine_code._target_machine()
    )
    engine.finalize_object()
    run = ctypes.CFUNCTYPE(*[ctypes.c_int64] * 3)(engine.get_function_address(FUNCTION))

    found = np.zeros((len(values), WORDS), np.int64)
    for _ in range(100):
        limits = [bounds(*kind) for kind in INPUTS]
        inputs = [draw.choice([low, high, 0, draw.randint(low, high)]) for low, high in limits]
        stored = (value % 2**bits for value, (bits, _) in zip(inputs, INPUTS, strict=True))
        memory = np.frombuffer(b"".join(n.to_bytes(8 * WORDS, "little") for n in stored), np.int64)
        run(memory.ctypes.data, found.ctypes.data)
        for (number, function), words in zip(values, found, strict=True):
            assert int.from_bytes(words.tobytes(), "little", signed=True) == function(inputs)
            assert number.low <= function(inputs) <= number.high
