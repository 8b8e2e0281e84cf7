//! Copying a block: the instructions from some address up to the next jump.
//!
//! | An instruction that              | Becomes                                                             |
//! |----------------------------------|---------------------------------------------------------------------|
//! | reads or writes memory           | a callout with the address, and then itself                         |
//! | names an address relative to it  | itself, with the address in a borrowed register                     |
//! | jumps, calls or returns          | its effect on the stack, and a callout that finds the target's copy |
//! | makes a system call              | a callout, and then itself                                          |
//! | traps, or is unknown             | a callout that leaves the copy                                      |
//!
//! Nothing here allocates once `Copier::new` has returned: the thread that needs the block may be inside `malloc`.

use super::callout::{Context, DEPTH, RED_ZONE, Routine, Site};
use iced_x86::{Code, Decoder, DecoderError, DecoderOptions, Encoder, FlowControl, IcedError, Instruction};
use iced_x86::{InstructionInfoFactory, InstructionInfoOptions, MemoryOperand, Mnemonic, OpAccess, OpKind, Register};
use std::{ops::Range, ptr, slice};

const PAGE: usize = 4096;
const LONGEST_INSTRUCTION: usize = 15;
/// More bytes than the copy of any one instruction takes.
const LONGEST_COPY: usize = 256;

type Emitted = Result<(), IcedError>;

pub struct Copier {
    context: *const Context,
    /// Where a borrowed register is kept. No thread is switched out meanwhile.
    spill: usize,
    /// The memory that is left for copies.
    free: Range<usize>,
    encoder: Encoder,
    analyser: InstructionInfoFactory,
}

/// The copy of a block that may change, and the bytes that it was made from.
pub struct Changeable {
    pub copy: usize,
    original: &'static [u8],
}

impl Changeable {
    /// Whether this is a copy of the code at `address`.
    ///
    /// # Safety
    /// A thread is about to run the code there.
    pub unsafe fn matches(&self, address: usize) -> bool {
        // SAFETY: while the bytes agree they are a block, so the thread would go on to the next one.
        (address..).zip(self.original).all(|(at, &byte)| unsafe { (at as *const u8).read_volatile() } == byte)
    }
}

impl Copier {
    /// # Safety
    /// `memory` is whole pages, under 2 GiB, writable, executable, and the copier's for ever.
    pub unsafe fn new(context: *const Context, memory: Range<usize>) -> Self {
        // The first decoder builds its tables.
        let _ = Decoder::new(64, &[0x90], DecoderOptions::NONE).decode();
        let mut encoder = Encoder::new(64);
        encoder.set_buffer(Vec::with_capacity(LONGEST_COPY));
        // A store to a page that holds code would empty the CPU's pipeline.
        let (spill, free) = (memory.start, memory.start + PAGE..memory.end);
        Self { context, spill, free, encoder, analyser: InstructionInfoFactory::new() }
    }

    /// Copies the block at `address`. Says where the copy is, and where the block ends. `None` if memory has run out.
    ///
    /// # Safety
    /// A thread is about to run the code there.
    pub unsafe fn copy_block(&mut self, mut address: usize, foreign: bool) -> Option<(usize, usize)> {
        let start = self.free.start;
        while self.free.len() >= LONGEST_COPY {
            // SAFETY: the thread gets here from `start` without a jump.
            let (instruction, before) = (unsafe { decode(address) }, self.free.start);
            address += instruction.len();
            match self.copy(&instruction, foreign) {
                Ok(true) => {}
                Ok(false) => return Some((start, address)),
                Err(_) => {
                    self.free.start = before;
                    return self.escape(&instruction).ok().map(|()| (start, address));
                }
            }
        }
        None
    }

    /// As `copy_block`, for code that may change.
    ///
    /// # Safety
    /// As for `copy_block`.
    pub unsafe fn copy_changeable(&mut self, address: usize) -> Option<&'static Changeable> {
        // SAFETY: as the caller promised.
        let (copy, end) = unsafe { self.copy_block(address, false) }?;
        let (record, length) = (self.free.start.next_multiple_of(align_of::<Changeable>()), end - address);
        let bytes = record + size_of::<Changeable>();
        self.free.start = Some(bytes + length).filter(|&used| used <= self.free.end)?;
        // SAFETY: the block has just been read. The memory for the record and the bytes was free, and is never reused.
        unsafe {
            ptr::copy_nonoverlapping(address as *const u8, bytes as *mut u8, length);
            let record = record as *mut Changeable;
            record.write(Changeable { copy, original: slice::from_raw_parts(bytes as *const u8, length) });
            Some(&*record)
        }
    }

    /// Returns whether the block goes on.
    fn copy(&mut self, instruction: &Instruction, foreign: bool) -> Result<bool, IcedError> {
        let jump = if foreign { Routine::Jump } else { Routine::CountedJump };
        let (next, target) = (instruction.next_ip(), instruction.near_branch_target());
        match (instruction.code(), instruction.flow_control()) {
            (Code::Syscall, _) => {
                self.report(instruction, Site::SYSTEM_CALL)?;
                return self.repeat(instruction).map(|()| true);
            }
            (_, FlowControl::Next) => {
                if !foreign {
                    self.report_access(instruction)?;
                }
                return self.repeat(instruction).map(|()| true);
            }
            (_, FlowControl::ConditionalBranch) => {
                // Written twice: only after the first time is it known how far to skip.
                let (mut skip, start) = (*instruction, self.free.start);
                skip.as_short_branch();
                skip.set_near_branch64(start as u64);
                for _ in 0..2 {
                    self.free.start = start;
                    self.emit(skip)?;
                    self.jump_to(next, jump)?;
                    skip.set_near_branch64(self.free.start as u64);
                }
                self.jump_to(target, jump)?;
            }
            (Code::Jmp_rel8_64 | Code::Jmp_rel32_64, _) => self.jump_to(target, jump)?,
            (Code::Jmp_rm64, _) => {
                self.begin_callout(0)?;
                self.load_target(instruction, DEPTH)?;
                self.end_callout(Site::JUMP, jump)?;
            }
            (Code::Call_rel32_64 | Code::Call_rm64, _) => {
                self.begin_callout(8)?;
                self.load_target(instruction, DEPTH + 8)?;
                self.load(Register::RDX, next)?;
                self.emit(Instruction::with2(Code::Mov_rm64_r64, on_stack(DEPTH), Register::RDX)?)?;
                self.end_callout(Site::JUMP, jump)?;
            }
            (Code::Retnq, _) => {
                self.begin_callout(-8)?;
                self.emit(Instruction::with2(Code::Mov_r64_rm64, Register::RAX, on_stack(DEPTH - 8))?)?;
                self.end_callout(Site::JUMP, jump)?;
            }
            _ => self.escape(instruction)?,
        }
        Ok(false)
    }

    /// Emits the instruction itself.
    fn repeat(&mut self, instruction: &Instruction) -> Emitted {
        if !instruction.is_ip_rel_memory_operand() {
            // SAFETY: the instruction was decoded from these bytes.
            self.write(unsafe { slice::from_raw_parts(instruction.ip() as *const u8, instruction.len()) });
            return Ok(());
        }
        // The copy may be more than 2 GiB from the address. Such an instruction uses none of these three without
        // naming it, and names at most two.
        let is_named =
            |register| (0..instruction.op_count()).any(|n| instruction.op_register(n).full_register() == register);
        let borrowed = [Register::RSI, Register::RDI].into_iter().find(|&register| !is_named(register));
        let (borrowed, mut moved) = (borrowed.unwrap_or(Register::RBP), *instruction);
        moved.set_memory_base(borrowed);
        moved.set_memory_displacement64(0);
        moved.set_memory_displ_size(1);
        let spill = MemoryOperand::with_base_displ(Register::RIP, self.spill as i64);
        self.emit(Instruction::with2(Code::Mov_rm64_r64, spill, borrowed)?)?;
        self.load(borrowed, instruction.ip_rel_memory_address())?;
        self.emit(moved)?;
        self.emit(Instruction::with2(Code::Mov_r64_rm64, borrowed, spill)?)
    }

    fn report_access(&mut self, instruction: &Instruction) -> Emitted {
        let Some(operand) = (0..instruction.op_count()).find(|&n| instruction.op_kind(n) == OpKind::Memory) else {
            return Ok(());
        };
        let options = InstructionInfoOptions::NO_MEMORY_USAGE | InstructionInfoOptions::NO_REGISTER_USAGE;
        let mut flags = match self.analyser.info_options(instruction, options).op_access(operand) {
            // A gather has no one address, and that of a `gs` operand cannot be worked out.
            _ if instruction.is_vsib() || instruction.memory_segment() == Register::GS => return Ok(()),
            OpAccess::None | OpAccess::NoMemAccess => return Ok(()),
            OpAccess::Read => Site::CERTAIN,
            OpAccess::CondRead => 0,
            OpAccess::CondWrite => Site::WRITES,
            OpAccess::Write | OpAccess::ReadWrite | OpAccess::ReadCondWrite => Site::CERTAIN | Site::WRITES,
        };
        // A vector instruction may be told to leave out some bytes, and the first may then not be mapped.
        if instruction.memory_size().size() > 8 || instruction.op_mask() != Register::None {
            flags &= !Site::CERTAIN;
        }
        if instruction.memory_segment() == Register::FS {
            flags |= Site::THREAD_LOCAL;
        }
        // Nobody locks a word that is private, so it must have been lent to another thread.
        let atomic = instruction.has_lock_prefix() || instruction.mnemonic() == Mnemonic::Xchg;
        let (flags, routine) =
            if atomic { (flags | Site::ATOMIC, Routine::Always) } else { (flags, Routine::UnlessPrivate) };
        self.begin_callout(0)?;
        self.load_address(instruction, DEPTH)?;
        self.end_callout(instruction.ip() | flags, routine)
    }

    fn escape(&mut self, instruction: &Instruction) -> Emitted {
        self.report(instruction, Site::ESCAPE)
    }

    fn report(&mut self, instruction: &Instruction, flags: u64) -> Emitted {
        self.begin_callout(0)?;
        self.end_callout(instruction.ip() | flags, Routine::Always)
    }

    fn jump_to(&mut self, target: u64, routine: Routine) -> Emitted {
        self.begin_callout(0)?;
        self.load(Register::RAX, target)?;
        self.end_callout(Site::JUMP, routine)
    }

    /// After the callout, the stack will have grown by `growth` bytes.
    fn begin_callout(&mut self, growth: i64) -> Emitted {
        self.emit(Instruction::with2(Code::Lea_r64_m, Register::RSP, on_stack(-RED_ZONE - growth))?)?;
        let saved = [Register::RAX, Register::RDX, Register::RCX];
        saved.into_iter().try_for_each(|register| self.emit(Instruction::with1(Code::Push_r64, register)?))
    }

    fn end_callout(&mut self, site: u64, routine: Routine) -> Emitted {
        self.load(Register::RDX, site)?;
        self.load(Register::RCX, self.context as u64)?;
        self.emit(Instruction::with1(
            Code::Call_rm64,
            MemoryOperand::with_base_displ(Register::RCX, 8 * routine as i64),
        )?)
    }

    /// Puts the target of a jump or a call in `rax`. The stack is `depth` bytes deeper than the instruction expects.
    fn load_target(&mut self, instruction: &Instruction, depth: i64) -> Emitted {
        match instruction.op0_kind() {
            OpKind::Register => {
                self.emit(Instruction::with2(Code::Mov_r64_rm64, Register::RAX, instruction.op0_register())?)
            }
            OpKind::Memory => {
                self.load_address(instruction, depth)?;
                let pointer = MemoryOperand {
                    segment_prefix: instruction.segment_prefix(),
                    ..MemoryOperand::with_base(Register::RAX)
                };
                self.emit(Instruction::with2(Code::Mov_r64_rm64, Register::RAX, pointer)?)
            }
            _ => self.load(Register::RAX, instruction.near_branch_target()),
        }
    }

    /// As `load_target`, for the address of a memory operand within its segment.
    fn load_address(&mut self, instruction: &Instruction, depth: i64) -> Emitted {
        let (base, index) = (instruction.memory_base(), instruction.memory_index());
        if instruction.is_ip_rel_memory_operand() || (base, index) == (Register::None, Register::None) {
            return self.load(Register::RAX, instruction.memory_displacement64());
        }
        let offset = instruction.memory_displacement64() as i64 + if base == Register::RSP { depth } else { 0 };
        let operand =
            MemoryOperand::with_base_index_scale_displ_size(base, index, instruction.memory_index_scale(), offset, 1);
        self.emit(Instruction::with2(Code::Lea_r64_m, Register::RAX, operand)?)
    }

    fn load(&mut self, register: Register, value: u64) -> Emitted {
        self.emit(Instruction::with2(Code::Mov_r64_imm64, register, value)?)
    }

    fn emit(&mut self, instruction: Instruction) -> Emitted {
        let encoded = self.encoder.encode(&instruction, self.free.start as u64);
        let mut bytes = self.encoder.take_buffer();
        self.write(&bytes);
        bytes.clear();
        self.encoder.set_buffer(bytes);
        encoded.map(drop)
    }

    fn write(&mut self, bytes: &[u8]) {
        assert!(bytes.len() <= self.free.len());
        // SAFETY: the free memory is ours, and no thread runs it yet.
        unsafe { ptr::copy_nonoverlapping(bytes.as_ptr(), self.free.start as *mut u8, bytes.len()) };
        self.free.start += bytes.len();
    }
}

fn on_stack(offset: i64) -> MemoryOperand {
    MemoryOperand::with_base_displ(Register::RSP, offset)
}

/// # Safety
/// An instruction starts at `address`, in memory that can be read.
unsafe fn decode(address: usize) -> Instruction {
    let attempt = |length| {
        // SAFETY: the bytes are in the instruction's page, or in the next if the instruction reaches into it.
        let bytes = unsafe { slice::from_raw_parts(address as *const u8, length) };
        let mut decoder = Decoder::with_ip(64, bytes, address as u64, DecoderOptions::NONE);
        (decoder.decode(), decoder.last_error())
    };
    match attempt(LONGEST_INSTRUCTION.min(PAGE - address % PAGE)) {
        (_, DecoderError::NoMoreBytes) => attempt(LONGEST_INSTRUCTION).0,
        (instruction, _) => instruction,
    }
}
