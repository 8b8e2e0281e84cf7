//! Tracing a worker with the trap flag, and stopping it again at a chosen instruction.
//!
//! A breakpoint is a byte of the program's code, so any kernel thread may meet it, and so may a handler. Code that is
//! marked *call-free* can run while one is planted, and therefore uses nothing that a trace could hold: in a debug
//! build even an atomic load is a shared function. Hence the `static mut`s.

use crate::route::Move;
use libc::{c_int, siginfo_t, ucontext_t};
use std::arch::{asm, naked_asm};
use std::{fs, io, mem, ops::Range, ptr, slice};

pub type Handler = unsafe extern "C" fn(c_int, *mut siginfo_t, *mut ucontext_t);

const TRAP_FLAG: i64 = 1 << 8;
const INT3: u8 = 0xcc;
const RIP: usize = libc::REG_RIP as usize;
const FLAGS: usize = libc::REG_EFL as usize;
/// The longest trace. The handler may not allocate.
const CAPACITY: usize = 1 << 18;

/// What to do between two calls of `mark`.
pub enum Plan {
    /// Add the address of every instruction.
    Trace(Vec<usize>),
    /// Make these moves, and then call the function from the handler, with the tick blocked.
    Follow(Vec<Move>, fn()),
}

impl Plan {
    pub fn trace() -> Self {
        Self::Trace(Vec::with_capacity(CAPACITY))
    }
}

// `install` writes the first three. The rest belong to the worker's kernel thread.
static mut WORKER: i64 = 0;
static mut CODE: (usize, usize) = (0, 0);
/// The address of a copy of the code that has no breakpoints.
static mut PRISTINE: usize = 0;
static mut PLAN: Option<Plan> = None;
static mut BETWEEN_MARKS: bool = false;
static mut MOVES_MADE: usize = 0;
/// The address of the last breakpoint.
static mut PLANTED: usize = 0;

/// Begins the plan, or ends it.
#[unsafe(naked)]
pub extern "C" fn mark() {
    naked_asm!("int3", "ret")
}

/// The calling kernel thread's id. Call-free.
#[inline(always)]
pub fn kernel_tid() -> i64 {
    let mut result = libc::SYS_gettid;
    // SAFETY: the call takes no arguments, and these are the registers that the kernel changes.
    unsafe { asm!("syscall", inout("rax") result, out("rcx") _, out("r11") _, options(nostack)) };
    result
}

/// The program's own code, the runtime's included.
pub fn code() -> Range<usize> {
    // SAFETY: it is written once, before anything reads it.
    unsafe { CODE.0..CODE.1 }
}

/// Makes the code writable, and the caller's kernel thread the one that plans apply to. Call it once.
pub fn install() {
    let bounds = |line: &str| {
        let mut numbers = line.split(['-', ' ']).map(|number| usize::from_str_radix(number, 16).unwrap());
        numbers.next().unwrap()..numbers.next().unwrap()
    };
    let maps = fs::read_to_string("/proc/self/maps").unwrap();
    let code = maps.lines().map(bounds).find(|mapping| mapping.contains(&(mark as *const () as usize))).unwrap();
    // SAFETY: the range is one mapping, which stays readable and executable. No trap has been set yet.
    unsafe {
        let refused = libc::mprotect(code.start as _, code.len(), libc::PROT_READ | libc::PROT_WRITE | libc::PROT_EXEC);
        assert_eq!(refused, 0, "breakpoints need writable code: {}", io::Error::last_os_error());
        PRISTINE = slice::from_raw_parts(code.start as *const u8, code.len()).to_vec().leak().as_ptr() as usize;
        (WORKER, CODE) = (kernel_tid(), (code.start, code.end));
        let mut action: libc::sigaction = mem::zeroed();
        (action.sa_sigaction, action.sa_flags) = (on_trap as Handler as usize, libc::SA_SIGINFO | libc::SA_ONSTACK);
        libc::sigaddset(&mut action.sa_mask, libc::SIGURG);
        assert_eq!(libc::sigaction(libc::SIGTRAP, &action, ptr::null_mut()), 0);
    }
}

/// Applies `plan` to what happens between the two marks in `f`, and gives it back. Call it on the worker.
pub fn under<T>(plan: Plan, f: impl FnOnce() -> T) -> (Plan, T) {
    // SAFETY: the handler uses these only between marks, and on this kernel thread.
    unsafe {
        (PLAN, MOVES_MADE) = (Some(plan), 0);
        let result = f();
        assert!(!BETWEEN_MARKS);
        (ptr::replace(&raw mut PLAN, None).unwrap(), result)
    }
}

/// The last move that the last plan began, if it did not arrive.
pub fn failed_move(route: &[Move]) -> Option<Move> {
    // SAFETY: the handler changes it only between marks.
    route.get(unsafe { MOVES_MADE }.checked_sub(1)?).copied()
}

/// Puts back the byte at `address`. Call-free.
///
/// # Safety
/// The address is in the program's code.
#[inline(always)]
unsafe fn lift(address: usize) {
    // SAFETY: the code is writable, and the copy is as long as it is.
    unsafe { *(address as *mut u8) = *((PRISTINE + address - CODE.0) as *const u8) };
}

/// Call-free, but for `proceed`.
unsafe extern "C" fn on_trap(_: c_int, info: *mut siginfo_t, frame: *mut ucontext_t) {
    // SAFETY: the kernel passes valid pointers. Every `int3` that runs is `mark`'s or a breakpoint.
    unsafe {
        let registers = &mut (*frame).uc_mcontext.gregs;
        let (stepped, behind) = ((*info).si_code == libc::TRAP_TRACE, registers[RIP] as usize - 1);
        if !stepped && behind == mark as *const () as usize {
            BETWEEN_MARKS = !BETWEEN_MARKS;
        } else if !stepped {
            lift(behind);
            registers[RIP] -= 1;
            if kernel_tid() != WORKER {
                // The worker will now miss its stop, and the sweep will try again.
                return;
            }
        }
        registers[FLAGS] &= !TRAP_FLAG;
        if PLANTED != 0 {
            lift(PLANTED);
            PLANTED = 0;
        }
        if BETWEEN_MARKS {
            match proceed(registers[RIP] as usize) {
                Some(Move::Step) => registers[FLAGS] |= TRAP_FLAG,
                Some(Move::RunTo(address)) => (PLANTED, *(address as *mut u8)) = (address, INT3),
                None => {}
            }
        }
    }
}

/// The next move of a worker that has stopped before the instruction at `address`.
///
/// # Safety
/// The caller is the worker's handler, between marks.
unsafe fn proceed(address: usize) -> Option<Move> {
    let plan = &raw mut PLAN;
    // SAFETY: `under` has set the plan, and leaves it alone meanwhile.
    unsafe {
        match (*plan).as_mut()? {
            Plan::Trace(addresses) => {
                assert!(addresses.len() < CAPACITY, "the protocol is too long to trace");
                addresses.push(address);
                Some(Move::Step)
            }
            Plan::Follow(moves, arrive) => {
                let next = moves.get(MOVES_MADE).copied();
                if MOVES_MADE == moves.len() {
                    arrive();
                }
                MOVES_MADE += 1;
                next
            }
        }
    }
}
