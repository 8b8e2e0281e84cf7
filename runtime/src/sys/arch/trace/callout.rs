//! The routines that copied code calls. Each preserves every register and flag.
//!
//! A *callout* steps over the red zone, pushes `rax`, `rdx` and `rcx`, and calls a routine with an address in `rax`,
//! a `Site` in `rdx` and the `Context` in `rcx`. The routine undoes all of that as it returns. It can send the thread
//! anywhere, by changing its own return address.

use std::arch::naked_asm;
use std::cell::Cell;
use std::{mem::offset_of, ops::Range};

/// Bytes below the stack pointer that a function may use without moving it.
pub const RED_ZONE: i64 = 128;
/// How far a callout has moved the stack pointer when it calls.
pub const DEPTH: i64 = RED_ZONE + 3 * 8;
/// Slots in the table of blocks.
pub const SLOTS: usize = 1 << 21;
/// The x87, SSE, AVX and AVX-512 registers, as `xsave` names them; the bytes that they take; and its header's offset.
const VECTORS: u32 = 0xe7;
const VECTOR_BYTES: usize = 2688;
const HEADER: usize = 512;

/// The address of a block in the program, and that of its copy. An empty slot is zeroes.
pub type Slot = [usize; 2];

/// All that the routines read.
#[repr(C)]
pub struct Context {
    /// Indexed by `Routine`.
    routines: [unsafe extern "C" fn(); 4],
    /// Called when a routine cannot go on by itself.
    handler: Handler,
    /// `SLOTS` slots. A block is in the first slot, from its own address on, that has room.
    pub table: *mut Slot,
    /// The start and the length of two stretches of memory whose accesses are not reported.
    pub private: Cell<[usize; 2]>,
    constants: [usize; 2],
    /// Jumps left before the handler hears of one.
    pub fuel: Cell<isize>,
}

pub type Handler = unsafe extern "C" fn(context: *const Context, address: usize, site: Site, frame: *mut Frame);

impl Context {
    pub fn new(handler: Handler, table: *mut Slot, constants: Range<usize>) -> Self {
        let routines = [always, unless_private, counted_jump, jump];
        let constants = [constants.start, constants.len()];
        Self { routines, handler, table, private: Cell::default(), constants, fuel: Cell::default() }
    }
}

#[derive(Clone, Copy)]
pub enum Routine {
    /// Calls the handler.
    Always,
    /// Calls the handler, unless the address is private or constant.
    UnlessPrivate,
    /// As `Jump`, and also calls the handler if that was the last of the fuel.
    CountedJump,
    /// Goes to the copy of the code at the address, or calls the handler if there is none yet.
    Jump,
}

/// The address of an instruction in the program, with these flags in its top byte.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct Site(pub u64);

impl Site {
    pub const JUMP: u64 = 1 << 56;
    pub const SYSTEM_CALL: u64 = 1 << 57;
    pub const ESCAPE: u64 = 1 << 58;
    pub const WRITES: u64 = 1 << 59;
    /// The instruction is sure to touch the address.
    pub const CERTAIN: u64 = 1 << 60;
    /// The address is an offset from the thread pointer.
    pub const THREAD_LOCAL: u64 = 1 << 61;
    /// The instruction is an atomic read-modify-write.
    pub const ATOMIC: u64 = 1 << 62;

    pub fn address(self) -> usize {
        (self.0 % Self::JUMP) as usize
    }

    pub fn has(self, flag: u64) -> bool {
        self.0 & flag != 0
    }
}

/// The stack, as the handler finds it.
#[repr(C)]
pub struct Frame {
    pub frame_pointer: usize,
    flags: usize,
    /// Where the thread goes on.
    pub destination: usize,
    rcx: usize,
    rdx: usize,
    pub rax: usize,
}

impl Frame {
    /// The stack pointer with which the thread goes on.
    pub fn stack_pointer(&self) -> usize {
        (&raw const *self).addr() + size_of::<Self>() + RED_ZONE as usize
    }
}

/// Returns to the copy of its caller.
///
/// # Safety
/// The context's handler accepts a jump, and nothing else is using the context.
#[unsafe(naked)]
pub unsafe extern "C" fn enter(context: *const Context) {
    naked_asm!(
        "mov rcx, rdi",
        "mov rdx, {flags}",
        "pop rax",
        "sub rsp, {depth}",
        "call {jump}",
        flags = const Site::JUMP,
        depth = const DEPTH,
        jump = sym jump,
    )
}

#[unsafe(naked)]
unsafe extern "C" fn always() {
    naked_asm!("pushfq", "jmp {}", sym call_handler)
}

#[unsafe(naked)]
unsafe extern "C" fn unless_private() {
    naked_asm!(
        "pushfq",
        ".irp stretch, {private}, {constants}",
        "sub rax, [rcx + \\stretch]",
        "cmp rax, [rcx + \\stretch + 8]",
        "jb {finish}",
        "add rax, [rcx + \\stretch]",
        ".endr",
        "jmp {call_handler}",
        private = const offset_of!(Context, private),
        constants = const offset_of!(Context, constants),
        finish = sym finish,
        call_handler = sym call_handler,
    )
}

#[unsafe(naked)]
unsafe extern "C" fn counted_jump() {
    naked_asm!(
        "pushfq",
        "sub qword ptr [rcx + {fuel}], 1",
        "jle {call_handler}",
        "jmp {look_up}",
        fuel = const offset_of!(Context, fuel),
        call_handler = sym call_handler,
        look_up = sym look_up,
    )
}

#[unsafe(naked)]
unsafe extern "C" fn jump() {
    naked_asm!("pushfq", "jmp {}", sym look_up)
}

// The next three are jumped to, with the flags pushed.

#[unsafe(naked)]
unsafe extern "C" fn look_up() {
    naked_asm!(
        "push rsi",
        "mov rsi, rax",
        "2:",
        "and esi, {slots} - 1",
        "lea rdx, [rsi + rsi]",
        "shl rdx, 3",
        "add rdx, [rcx + {table}]",
        "cmp rax, [rdx]",
        "je 3f",
        "inc esi",
        "cmp qword ptr [rdx], 0",
        "jne 2b",
        "pop rsi",
        "mov rdx, {flags}",
        "jmp {call_handler}",
        "3:",
        "pop rsi",
        "mov rax, [rdx + 8]",
        "mov [rsp + 8], rax",
        "jmp {finish}",
        slots = const SLOTS,
        table = const offset_of!(Context, table),
        flags = const Site::JUMP,
        call_handler = sym call_handler,
        finish = sym finish,
    )
}

/// Saves every register that a Rust function may change, around the handler.
#[unsafe(naked)]
unsafe extern "C" fn call_handler() {
    naked_asm!(
        "push rbp",
        "mov rbp, rsp",
        ".irp register, rsi, rdi, r8, r9, r10, r11",
        "push \\register",
        ".endr",
        "sub rsp, {bytes}",
        "and rsp, -64",
        "mov rdi, rcx",
        "mov rsi, rax",
        "mov r8, rdx",
        "mov eax, {vectors}",
        "xor edx, edx",
        // `xrstor` faults unless the header is zeroes, apart from the bits that `xsave` writes.
        ".irp offset, 0, 8, 16, 24, 32, 40, 48, 56",
        "mov [rsp + {header} + \\offset], rdx",
        ".endr",
        "xsave64 [rsp]",
        "cld",
        "mov rdx, r8",
        "mov rcx, rbp",
        "call [rdi + {handler}]",
        "mov eax, {vectors}",
        "xor edx, edx",
        "xrstor64 [rsp]",
        "lea rsp, [rbp - 48]",
        ".irp register, r11, r10, r9, r8, rdi, rsi, rbp",
        "pop \\register",
        ".endr",
        "jmp {finish}",
        bytes = const VECTOR_BYTES,
        vectors = const VECTORS,
        header = const HEADER,
        handler = const offset_of!(Context, handler),
        finish = sym finish,
    )
}

#[unsafe(naked)]
unsafe extern "C" fn finish() {
    naked_asm!("popfq", "mov rcx, [rsp + 8]", "mov rdx, [rsp + 16]", "mov rax, [rsp + 24]", "ret {}", const DEPTH)
}
