"""Writes one function in LLVM IR: its blocks, its memory accesses and its calls.

Only numbers and names made here enter the text, so nothing in a program can be taken for code.
"""

import contextlib
import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

from qroute.testbed.engine.abi import words_for
from qroute.testbed.engine.compiler.numbers import Number, bounds
from qroute.testbed.engine.refusals import UnsupportedError

WORD = bounds(64, signed=True)
ADDRESS = bounds(57)
FUNCTION = "process"
_MOST_WORK = 2_000_000  # instructions, weighted by their width
_MOST_STACK_BYTES = 1 << 20


class Label(NamedTuple):
    """A place in the function that can be jumped to."""

    number: int


class Code:
    """`i64 process(i64, i64)`, as far as it has been written."""

    def __init__(self) -> None:
        self._names = itertools.count()
        self._declarations: dict[str, None] = {}
        self._stack: list[str] = []
        self._lines: list[str] = []
        self._work = self._stack_bytes = 0
        self.arguments = [Number(self.emit, name, *ADDRESS) for name in ("%first", "%second")]

    def text(self) -> str:
        """The module."""
        head = f"define i64 @{FUNCTION}(i64 %first, i64 %second) nounwind {{"
        return "\n".join([*self._declarations, head, *self._stack, *self._lines, "unreachable\n}"])

    def emit(self, instruction: str, width: int = 64) -> str:
        """Add an instruction that has a result, and return the result's name."""
        name = f"%v{next(self._names)}"
        self.do(f"{name} = {instruction}", width)
        return name

    def do(self, instruction: str, width: int = 64) -> None:
        """Add an instruction."""
        self._work += words_for(width)
        if self._work > _MOST_WORK:
            raise UnsupportedError("a program as large as this")
        self._lines.append(instruction)

    def constant(self, value: "Number | int") -> Number:
        """A number, from an int if need be."""
        return value if isinstance(value, Number) else Number(self.emit, "", value, value)

    def label(self) -> Label:
        """A new one, to be placed once."""
        return Label(next(self._names))

    def place(self, label: Label) -> None:
        """What follows is at this label. What came before runs into it."""
        self._end_block(f"br label %b{label.number}", label)

    def _end_block(self, instruction: str, following: Label | None = None) -> None:
        self.do(instruction)
        self._lines.append(f"b{(following or self.label()).number}:")

    def goto(self, label: Label) -> None:
        """Jump."""
        self._end_block(f"br label %b{label.number}")

    def goto_if(self, condition: Number, label: Label) -> None:
        """Jump unless the condition is zero."""
        onward = self.label()
        targets = f"label %b{label.number}, label %b{onward.number}"
        self._end_block(f"br i1 {condition.truth()}, {targets}", onward)

    def goto_case(self, value: Number, cases: Mapping[int, Label]) -> None:
        """Jump to the label of a value, if it has one."""
        onward = self.label()
        listed = " ".join(f"i64 {case:d}, label %b{label.number}" for case, label in cases.items())
        choice = f"switch i64 {value.of_width(64)}, label %b{onward.number} [{listed}]"
        self._end_block(choice, onward)

    @contextlib.contextmanager
    def when(self, condition: Number) -> Iterator[None]:
        """What is written within runs only if the condition is not zero."""
        after = self.label()
        self.goto_if(condition.equals(0), after)
        yield
        self.place(after)

    def give(self, result: Number | int) -> None:
        """Return from the function."""
        self._end_block(f"ret i64 {self.constant(result).of_width(64)}")

    def call(self, function: Callable[..., int], *arguments: Number | int) -> Number:
        """Call one of `machine_code.SERVICES`."""
        name = f"@qroute_{function.__name__}"
        self._declarations[f"declare i64 {name}({', '.join(['i64'] * len(arguments))})"] = None
        listed = ", ".join(f"i64 {self.constant(each).of_width(64)}" for each in arguments)
        return Number(self.emit, self.emit(f"call i64 {name}({listed})"), *WORD)

    def intrinsic(self, declaration: str) -> None:
        """Declare one of LLVM's own functions."""
        self._declarations[f"declare {declaration}"] = None

    def memory(self, address: Number) -> "Memory":
        """At an address."""
        return Memory(self, self.emit(f"inttoptr i64 {address.of_width(64)} to ptr"))

    def scratch(self, words: int) -> "Memory":
        """On the stack, with nothing known in it."""
        self._stack_bytes += 8 * words
        if self._stack_bytes > _MOST_STACK_BYTES:
            raise UnsupportedError(f"over {_MOST_STACK_BYTES >> 10:,} KiB of headers and hashes")
        name = f"%v{next(self._names)}"
        self._stack.append(f"{name} = alloca [{words:d} x i64], align 8")
        return Memory(self, name)

    def variable(self, low: int, high: int) -> "Variable":
        """One word that can be assigned to, whose values lie in these bounds."""
        return Variable(self.scratch(1), low, high)


class Memory:
    """Words, or bytes, from an address on. Whoever uses it keeps within its bounds."""

    def __init__(self, code: Code, pointer: str) -> None:
        self._code, self._pointer = code, pointer

    def _moved(self, element: str, count: Number | int) -> "Memory":
        index = self._code.constant(count).of_width(64)
        pointer = self._code.emit(f"getelementptr {element}, ptr {self._pointer}, i64 {index}")
        return Memory(self._code, pointer)

    def after_words(self, count: Number | int) -> "Memory":
        """The memory so many words further on."""
        return self._moved("i64", count)

    def after_bytes(self, count: Number | int) -> "Memory":
        """The memory so many bytes further on."""
        return self._moved("i8", count)

    def address(self) -> Number:
        """Where it is."""
        name = self._code.emit(f"ptrtoint ptr {self._pointer} to i64")
        return Number(self._code.emit, name, *ADDRESS)

    def get(self, index: Number | int, low: int = WORD[0], high: int = WORD[1]) -> Number:
        """One word, which is known to lie in these bounds."""
        name = self._code.emit(f"load i64, ptr {self.after_words(index)._pointer}")
        return Number(self._code.emit, name, low, high)

    def follow(self, index: Number | int) -> "Memory":
        """The memory whose address is in a word."""
        return self._code.memory(self.get(index, *ADDRESS))

    def get_int32(self, index: Number) -> Number:
        """One element, if this is an array of int32s."""
        name = self._code.emit(f"load i32, ptr {self._moved('i32', index)._pointer}")
        wide = self._code.emit(f"sext i32 {name} to i64")
        return Number(self._code.emit, wide, *bounds(32, signed=True))

    def get_unsigned(self, index: Number | int, bits: int) -> Number:
        """A value that `set` has stored, and that has at most so many bits."""
        width = 64 * words_for(bits)
        place = self.after_words(index)._pointer
        return self._unsigned(
            self._code.emit(f"load i{width}, ptr {place}, align 8", width), width, bits
        )

    def _unsigned(self, name: str, width: int, bits: int) -> Number:
        wanted = 64 * words_for(bits + 1)
        if wanted != width:
            name = self._code.emit(f"zext i{width} {name} to i{wanted}", wanted)
        return Number(self._code.emit, name, *bounds(bits))

    def set(self, index: Number | int, value: Number | int, bits: int = 64) -> None:
        """Store a value in as many words as `bits` take."""
        width = 64 * words_for(bits)
        operand, place = self._code.constant(value).of_width(width), self.after_words(index)
        self._code.do(f"store i{width} {operand}, ptr {place._pointer}, align 8", width)

    def increase(self, index: Number | int, amount: Number | int) -> None:
        """Add to one word."""
        self.set(index, self.get(index) + amount)

    def _swapped(self, name: str, size: int) -> str:
        """LLVM reverses only an even number of bytes."""
        code, bits, even = self._code, 8 * size, 16 * -(-size // 2)
        if size == 1:
            return name
        code.intrinsic(f"i{even} @llvm.bswap.i{even}(i{even})")
        if even == bits:
            return code.emit(f"call i{bits} @llvm.bswap.i{bits}(i{bits} {name})", bits)
        name = self._swapped(code.emit(f"zext i{bits} {name} to i{even}", even), size + 1)
        return code.emit(f"trunc i{even} {code.emit(f'lshr i{even} {name}, 8', even)} to i{bits}")

    def get_big_endian(self, size: int) -> Number:
        """The number in its first `size` bytes."""
        if not size:
            return self._code.constant(0)
        name = self._code.emit(f"load i{8 * size:d}, ptr {self._pointer}, align 1", 8 * size)
        return self._unsigned(self._swapped(name, size), 8 * size, 8 * size)

    def set_big_endian(self, value: Number, size: int) -> None:
        """The inverse of `get_big_endian`."""
        if size:
            name = self._swapped(value.of_width(8 * size), size)
            self._code.do(f"store i{8 * size:d} {name}, ptr {self._pointer}, align 1", 8 * size)

    def copy_from(self, source: "Memory", size: Number | int) -> None:
        """So many bytes. The two may overlap."""
        code, name = self._code, "@llvm.memmove.p0.p0.i64"
        code.intrinsic(f"void {name}(ptr, ptr, i64, i1)")
        count = code.constant(size).of_width(64)
        code.do(f"call void {name}(ptr {self._pointer}, ptr {source._pointer}, i64 {count}, i1 0)")

    def clear(self, words: int) -> None:
        """Set so many words to zero."""
        code, name = self._code, "@llvm.memset.p0.i64"
        code.intrinsic(f"void {name}(ptr, i8, i64, i1)")
        code.do(f"call void {name}(ptr {self._pointer}, i8 0, i64 {8 * words:d}, i1 0)")


class Variable(NamedTuple):
    """A word on the stack."""

    memory: Memory
    low: int
    high: int

    def get(self) -> Number:
        """Its value here."""
        return self.memory.get(0, self.low, self.high)

    def set(self, value: Number | int) -> None:
        """The value must lie in its bounds."""
        self.memory.set(0, value)
