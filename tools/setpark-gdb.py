"""Shows setpark's threads in gdb, in a live process or a core file.

    (gdb) source tools/setpark-gdb.py
    (gdb) info green-threads
    (gdb) green-backtrace [-full] [ID..]
    (gdb) green-gcore FILE

It only reads, so the program can go on afterwards. It needs no debug information: the symbol `setpark_gdb_layout`
points at JSON, written by runtime/src/debug/gdb.rs, that says where everything is.
"""

import itertools
import json
import mmap
import os
import struct
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, BinaryIO

import gdb
from gdb.unwinder import register_unwinder

LAYOUT_VERSION = 1
# The most frames shown for a thread: the innermost, as in a dump.
DEPTH = 128
# ELF's number for a segment of memory.
PT_LOAD = 1
# gdb's names for the registers that a thread saves as it stops, in the order in which it saves them.
SAVED_REGISTERS = {"i386:x86-64": ("rip", "rsp", "rbp"), "aarch64": ("pc", "sp", "x29")}


def read(address: int, length: int) -> bytes:
    return bytes(gdb.selected_inferior().read_memory(address, length))


def read_words(address: int, count: int) -> tuple[int, ...]:
    return struct.unpack(f"{count}Q", read(address, 8 * count))


def read_string(address: int) -> str:
    """Reads a Rust `String`, whose three words come in no promised order: length <= capacity < pointer."""
    length, _, pointer = sorted(read_words(address, 3))
    return read(pointer, length).decode(errors="replace") if length else ""


def read_layout() -> Any:
    try:
        # A symbol without debug information has this syntax only in C.
        with gdb.with_parameter("language", "c"):
            pointer = gdb.parse_and_eval("*(char **) &setpark_gdb_layout")
        text = pointer.string() if int(pointer) else None
    except gdb.error as error:
        raise gdb.GdbError(f"The program does not use setpark, is stripped, or is not running: {error}") from error
    if not text:
        raise gdb.GdbError("No setpark runtime has started.")
    layout = json.loads(text)
    if layout["version"] != LAYOUT_VERSION:
        raise gdb.GdbError("This script is from another version of setpark than the program.")
    return layout


@dataclass
class Thread:
    id: int
    name: str | None
    state: str
    waits_for: str | None
    # The id of the kernel thread that has its registers, if one does.
    kernel_thread: int
    # Its registers, if it has stopped.
    registers: tuple[int, ...] | None

    def __str__(self) -> str:
        # Quoted and escaped, so that a name cannot pass for a line of the list.
        name = "" if self.name is None else f" {json.dumps(self.name)}"
        where = f" on LWP {self.kernel_thread}" if self.kernel_thread else ""
        return f"thread {self.id}{name} {self.state}{where}" + (f": {self.waits_for}" if self.waits_for else "")


def thread_of(task: bytes, layout: Any) -> Thread | None:
    """The live thread that `task` describes, if there is one."""

    def field(name: str, code: str) -> tuple[int, ...]:
        return struct.unpack_from(code, task, layout["offsets"][name])

    state = layout["states"].get(str(field("state", "B")[0]))
    phase = layout["phases"].get(str(field("phase", "I")[0] & layout["phase_mask"]))
    if state is None or phase is None:
        return None
    (name,), (awaited,) = field("name", "Q"), field("object", "Q")
    reason = layout["reasons"].get(str(field("reason", "B")[0]))
    has_stopped = phase != "going"
    if not has_stopped and state != "running":
        state = "new"
    elif phase in ("preempted", "blocked"):
        state = phase
    return Thread(
        id=field("id", "Q")[0],
        name=read_string(name) if name else None,
        state=state,
        waits_for=reason.format(awaited) if reason and state in ("parked", "blocked") else None,
        kernel_thread=field("kernel_thread", "i")[0] if state in ("running", "blocked") else 0,
        registers=field("registers", "3Q") if has_stopped else None,
    )


def read_threads() -> list[Thread]:
    layout = read_layout()
    (count,), size, per_page = read_words(layout["task_count"], 1), layout["task_size"], layout["tasks_per_page"]
    threads: list[Thread | None] = []
    for first in range(0, count, per_page):
        page = read(read_words(layout["pages"] + 8 * (first // per_page), 1)[0], size * min(per_page, count - first))
        threads += (thread_of(page[start : start + size], layout) for start in range(0, len(page), size))
    return sorted(filter(None, threads), key=lambda thread: thread.id)


def select_kernel_thread(thread: Thread) -> bool:
    """Selects the kernel thread that runs `thread`, and says whether there is one."""
    for host in gdb.selected_inferior().threads():
        if host.ptid[1] == thread.kernel_thread:
            host.switch()
            return True
    return False


def stack_pointer_of(thread: Thread) -> int | None:
    if thread.registers:
        return thread.registers[1]
    return int(gdb.newest_frame().read_register("sp")) if select_kernel_thread(thread) else None


@contextmanager
def keeping_selection() -> Iterator[None]:
    """Afterwards, selects the thread and the frame that the user had selected."""
    thread, level = gdb.selected_thread(), gdb.selected_frame().level()
    try:
        yield
    finally:
        thread.switch()
        gdb.execute(f"select-frame level {level}")


@dataclass
class FrameId:
    sp: gdb.Value
    pc: gdb.Value


class Detour:
    """Makes gdb unwind a stopped thread, by claiming that it is the caller of the selected kernel thread's innermost
    frame. Setting the registers would be simpler, but a core file's cannot be set.

    It is also a frame filter, which hides that innermost frame."""

    def __init__(self) -> None:
        # gdb wants the first two of an unwinder, and all three of a frame filter.
        self.name, self.enabled, self.priority = "setpark", True, 100
        self.registers: tuple[int, ...] | None = None
        self.innermost = (0, 0)
        register_unwinder(None, self, replace=True)
        gdb.frame_filters[self.name] = self

    def __call__(self, pending_frame: gdb.PendingFrame) -> gdb.UnwindInfo | None:
        frame = pending_frame
        if not self.registers:
            return None
        pc, sp = frame.read_register("pc"), frame.read_register("sp")
        if (int(pc), int(sp)) != self.innermost:
            return None
        # gdb stops at a caller whose stack lies below its callee's, so this frame claims the lowest address.
        caller = frame.create_unwind_info(FrameId(gdb.Value(1).cast(sp.type), pc))
        for name, value in zip(SAVED_REGISTERS[frame.architecture().name()], self.registers, strict=True):
            caller.add_saved_register(name, gdb.Value(value).cast(frame.read_register(name).type))
        return caller

    def filter(self, frames: Iterator[Any]) -> Iterator[Any]:
        if not self.registers:
            return frames
        # Calls that were inlined into the hidden frame come before it.
        rest = itertools.dropwhile(lambda frame: frame.inferior_frame().type() == gdb.INLINE_FRAME, frames)
        return itertools.islice(rest, 1, None)

    @contextmanager
    def leading_to(self, registers: tuple[int, ...] | None) -> Iterator[None]:
        frame = gdb.newest_frame()
        self.innermost = (int(frame.read_register("pc")), int(frame.read_register("sp")))
        self.registers = registers
        gdb.invalidate_cached_frames()
        try:
            yield
        finally:
            self.registers = None
            gdb.invalidate_cached_frames()


class InfoGreenThreads(gdb.Command):
    """List setpark's threads: the green ones, and the OS threads that have used its locks.
    Usage: info green-threads"""

    def __init__(self) -> None:
        super().__init__("info green-threads", gdb.COMMAND_STATUS, gdb.COMPLETE_NONE)

    def invoke(self, argument: str, from_tty: bool) -> None:
        for thread in read_threads():
            print(thread)


class GreenBacktrace(gdb.Command):
    """Print the backtraces of setpark's threads, or of those with these ids. -full adds local variables.
    Usage: green-backtrace [-full] [ID..]"""

    def __init__(self) -> None:
        super().__init__("green-backtrace", gdb.COMMAND_STACK, gdb.COMPLETE_NONE)
        self.detour = Detour()

    def invoke(self, argument: str, from_tty: bool) -> None:
        self.dont_repeat()
        words = argument.replace(",", " ").split()
        ids = [word for word in words if word not in ("-full", "full")]
        command = f"backtrace {'-full' if len(ids) < len(words) else ''} {DEPTH}"
        threads = {str(thread.id): thread for thread in read_threads()}
        if unknown := [word for word in ids if word not in threads]:
            raise gdb.GdbError(f"No thread has the id {unknown[0]}; see `info green-threads`.")
        with keeping_selection():
            for thread in (threads[word] for word in ids or threads):
                print(f"\n{thread}")
                self.print_backtrace(thread, command)

    def print_backtrace(self, thread: Thread, command: str) -> None:
        if thread.registers:
            with self.detour.leading_to(thread.registers):
                gdb.execute(command)
        elif select_kernel_thread(thread):
            gdb.execute(command)


def segments_of(core: BinaryIO) -> list[tuple[range, int]]:
    """The addresses that each segment of a 64-bit ELF file holds, and its offset in the file."""
    table, entry_size, count = struct.unpack("32xQ14xHH", core.read(58))
    core.seek(table)
    entries = [struct.unpack_from("I4xQQ8xQ", core.read(entry_size)) for _ in range(count)]
    return [(range(start, start + size), offset) for kind, offset, start, size in entries if kind == PT_LOAD]


class GreenGcore(gdb.Command):
    """Write a core file as gcore does, but with the stacks of green threads.
    Usage: green-gcore FILE

    Many stacks share one mapping, and gcore gives up on a mapping at its first guard page."""

    def __init__(self) -> None:
        super().__init__("green-gcore", gdb.COMMAND_FILES, gdb.COMPLETE_FILENAME)

    def invoke(self, argument: str, from_tty: bool) -> None:
        self.dont_repeat()
        if not argument:
            raise gdb.GdbError("Give the name of the file to write.")
        with keeping_selection():
            stacks = [stack_pointer_of(thread) for thread in read_threads()]
        path = os.path.expanduser(argument)
        gdb.execute(f"gcore {path}", to_string=True)
        with open(path, "r+b") as core:
            segments = segments_of(core)
            for stack in filter(None, stacks):
                for addresses, offset in (segment for segment in segments if stack in segment[0]):
                    first = stack - stack % mmap.PAGESIZE
                    core.seek(offset + first - addresses.start)
                    # The stack ends at the next one's guard page, which cannot be read.
                    with suppress(gdb.MemoryError):
                        for page in range(first, addresses.stop, mmap.PAGESIZE):
                            core.write(read(page, mmap.PAGESIZE))
        print(f"Saved {path}, with the stacks that gcore could not read.")


InfoGreenThreads()
GreenBacktrace()
GreenGcore()
