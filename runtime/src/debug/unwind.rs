//! Finding the return addresses on another thread's stack, from the unwind tables that every build has.
//!
//! The stack is never touched: the kernel copies it, a page at a time, and the walk reads the copy. So a thread that
//! resumes, or ends and has its stack unmapped, can only spoil the result, and its `Activity` then says to discard it.
//!
//! Rejected: frame pointers, which release builds lack; and holding the thread still, which puts a lock in the switch.

use crate::sys;
use crate::sys::arch::{Registers, SIGNAL_RETURN_CODE, code_address};
use gimli::{BaseAddresses, CfaRule, EhFrame, EhFrameHdr, NativeEndian, RegisterRule, UnwindContext, UnwindSection};
use std::collections::HashMap;
use std::io;

/// The most frames in a backtrace: the innermost.
pub const DEPTH: usize = 128;
/// Stands for a frame pointer that the kernel did not tell.
pub const UNKNOWN: usize = usize::MAX;
const WORD: usize = size_of::<usize>();
/// The bytes copied at once: the smallest page of any CPU, so that a copy never runs into the next.
const PAGE: usize = 4096;
/// The bytes at the start of a function in which its prologue is sought.
const PROLOGUE: usize = 128;
/// How many bytes of stack are searched for a frame whose prologue does not tell its whole size.
const SEARCHED: usize = 64 << 10;

/// How to get from a frame to its caller's.
#[derive(Clone, Copy)]
enum Rule {
    /// The caller's stack pointer is `offset` from our stack or frame pointer. The saved words are relative to that.
    /// A frame that has a frame pointer keeps it at least `least_size` above its stack pointer. A return address
    /// that is not saved is in the link register.
    Call {
        from_frame_pointer: bool,
        least_size: usize,
        offset: isize,
        return_address: Option<isize>,
        frame_pointer: Option<isize>,
    },
    /// The kernel has saved every register.
    Signal,
}

/// Walks stacks. It caches unwind rules by address, so it must not outlast a dump: a library may be unloaded.
pub struct Unwinder {
    rules: HashMap<usize, Option<Rule>>,
    context: UnwindContext<usize>,
    memory: Memory,
}

impl Unwinder {
    pub fn new() -> Self {
        let memory = Memory { peek: sys::Peek::default(), copied: 0..0, bytes: vec![0; PAGE].into(), refusal: None };
        Self { rules: HashMap::new(), context: UnwindContext::new(), memory }
    }

    /// Why stacks cannot be read at all, if the kernel has said so.
    pub fn refusal(self) -> Option<io::Error> {
        self.memory.refusal
    }

    /// Fills `frames` with an address inside each call, innermost first. With `from_signal`, those inside the first
    /// signal handler are left out.
    pub fn walk(&mut self, mut registers: Registers, mut from_signal: bool, frames: &mut Vec<usize>) {
        self.memory.copied = 0..0;
        frames.clear();
        // A return address is just past its call, and may belong to the next function.
        let (mut address, mut link, mut interrupted) = (registers.pc, None, false);
        while frames.len() < DEPTH {
            frames.push(address);
            // On aarch64 the code that ends a signal handler has no tables, and is known by its instructions.
            let ends_handler = |code| (code == SIGNAL_RETURN_CODE).then_some(Rule::Signal);
            let rule = self.rule_at(address).or_else(|| self.memory.word(registers.pc).and_then(ends_handler));
            let rule = rule.or_else(|| interrupted.then(|| self.rule_of_stub(registers, link)).flatten());
            if let (UNKNOWN, Some(Rule::Call { from_frame_pointer: true, least_size, .. })) = (registers.fp, rule) {
                registers.fp = self.find_frame_pointer(registers.sp.saturating_add(least_size)).unwrap_or(UNKNOWN);
            }
            let Some(caller) = rule.and_then(|rule| self.memory.step(rule, registers, &mut link)) else { return };
            let signal = matches!(rule, Some(Rule::Signal));
            if signal && std::mem::take(&mut from_signal) {
                frames.clear();
            }
            if caller.pc == 0 || (!signal && caller.sp < registers.sp) {
                return;
            }
            (registers, address, interrupted) = (caller, caller.pc - usize::from(!signal), signal);
        }
    }

    fn rule_at(&mut self, address: usize) -> Option<Rule> {
        *self.rules.entry(address).or_insert_with(|| find_rule(address, &mut self.context))
    }

    /// The rule for code that has made no frame, if it leads to a known caller. A linker's stub is such, and has no tables.
    fn rule_of_stub(&mut self, registers: Registers, mut link: Option<usize>) -> Option<Rule> {
        let (offset, return_address) = if link.is_some() { (0, None) } else { (WORD as isize, Some(-(WORD as isize))) };
        let rule = Rule::Call { from_frame_pointer: false, least_size: 0, offset, return_address, frame_pointer: None };
        let caller = self.memory.step(rule, registers, &mut link)?;
        self.rule_at(caller.pc.wrapping_sub(1)).and(Some(rule))
    }

    /// The first address from `lowest` up that has a return address in the next word, as a frame pointer does.
    ///
    /// If `lowest` is too low, a return address that an earlier call left behind can add false frames to a backtrace.
    fn find_frame_pointer(&mut self, lowest: usize) -> Option<usize> {
        for candidate in (lowest..lowest.checked_add(SEARCHED)?).step_by(WORD) {
            let return_address = code_address(self.memory.word(candidate + WORD)?);
            if self.rule_at(return_address.wrapping_sub(1)).is_some() {
                return Some(candidate);
            }
        }
        None
    }
}

/// Reads this process's memory through the kernel, so that a bad address is an error and not a fault.
struct Memory {
    peek: sys::Peek,
    copied: std::ops::Range<usize>,
    bytes: Box<[u8]>,
    refusal: Option<io::Error>,
}

impl Memory {
    /// The caller's registers. `link` is the link register, which is known only in a frame that a signal interrupted.
    fn step(&mut self, rule: Rule, from: Registers, link: &mut Option<usize>) -> Option<Registers> {
        match rule {
            Rule::Signal => {
                let mut saved = |offset| self.word(from.sp.checked_add(offset)?);
                *link = Registers::LINK_IN_SIGNAL_FRAME.and_then(&mut saved);
                let Registers { pc, sp, fp } = Registers::IN_SIGNAL_FRAME;
                Some(Registers { pc: saved(pc)?, sp: saved(sp)?, fp: saved(fp)? })
            }
            Rule::Call { from_frame_pointer, offset, return_address, frame_pointer, .. } => {
                let sp = if from_frame_pointer { from.fp } else { from.sp }.checked_add_signed(offset)?;
                let mut saved = |offset| self.word(sp.checked_add_signed(offset)?);
                let fp = frame_pointer.map_or(Some(from.fp), &mut saved)?;
                Some(Registers { pc: code_address(return_address.map_or(link.take(), saved)?), sp, fp })
            }
        }
    }

    fn word(&mut self, address: usize) -> Option<usize> {
        if !self.copied.contains(&address) {
            self.copy_from(address)?;
        }
        let bytes = self.bytes[..self.copied.len()].get(address - self.copied.start..)?;
        Some(usize::from_ne_bytes(*bytes.first_chunk::<WORD>()?))
    }

    /// Copies the rest of the page. The next may not be mapped.
    fn copy_from(&mut self, address: usize) -> Option<()> {
        self.copied = 0..0;
        match self.peek.read(address, &mut self.bytes[..PAGE - address % PAGE]) {
            Ok(length) => self.copied = address..address + length,
            Err(error) => self.refusal = Some(error),
        }
        (!self.copied.is_empty()).then_some(())
    }
}

/// The rule for the code at `address`. There is none for the outermost frame, or for code without simple tables.
fn find_rule(address: usize, context: &mut UnwindContext<usize>) -> Option<Rule> {
    sys::elf::with_object_at(address, |object| {
        let index = object.segments(libc::PT_GNU_EH_FRAME).next()?.start;
        // SAFETY: the tables are in read-only segments.
        read_rule(address as u64, index as u64, |table| unsafe { object.bytes_from(table as usize) }, context)
    })?
}

/// Looks `address` up in the tables whose index is at `index`. It does not allocate: the loader's lock is held.
fn read_rule<'a>(
    address: u64,
    index: u64,
    table_at: impl Fn(u64) -> Option<&'a [u8]>,
    context: &mut UnwindContext<usize>,
) -> Option<Rule> {
    let [stack_pointer, frame_pointer, return_address] =
        [Registers::IN_DWARF.sp, Registers::IN_DWARF.fp, Registers::IN_DWARF.pc].map(|n| gimli::Register(n as u16));
    let bases = BaseAddresses::default().set_eh_frame_hdr(index);
    let index = EhFrameHdr::new(table_at(index)?, NativeEndian).parse(&bases, WORD as u8).ok()?;
    let start = index.eh_frame_ptr().direct().ok()?;
    let (mut tables, bases) = (EhFrame::new(table_at(start)?, NativeEndian), bases.set_eh_frame(start));
    // For the instruction that marks signed return addresses. No table for x86-64 uses its code.
    tables.set_vendor(gimli::Vendor::AArch64);
    let entry = index.table()?.fde_for_address(&tables, &bases, address, EhFrame::cie_from_offset).ok()?;
    if entry.is_signal_trampoline() {
        return Some(Rule::Signal);
    }
    let row = entry.unwind_info_for_address(&tables, &bases, context, address).ok()?;
    let saved = |register| match row.register(register) {
        Some(RegisterRule::Offset(offset)) => Some(offset as isize),
        _ => None,
    };
    match *row.cfa() {
        CfaRule::RegisterAndOffset { register, offset } if register == stack_pointer || register == frame_pointer => {
            let code = table_at(entry.initial_address())?;
            Some(Rule::Call {
                least_size: sys::arch::least_frame_size(&code[..code.len().min(PROLOGUE)]),
                from_frame_pointer: register == frame_pointer,
                offset: offset as isize,
                return_address: saved(return_address),
                frame_pointer: saved(frame_pointer),
            })
        }
        _ => None,
    }
}
