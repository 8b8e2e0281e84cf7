//! A tracer: the copies of blocks, and the handler that makes them and calls the observer.

use super::callout::{self, Context, Frame, SLOTS, Site, Slot};
use super::copy::{Changeable, Copier};
use super::event::{Access, Action, Event, Observer};
use crate::sys::arch::{self, Registers};
use std::arch::asm;
use std::cell::{Cell, RefCell};
use std::{ffi::c_long, io, ops::Range, ptr};

/// Address space for copies. An unoptimised instruction takes about 40 bytes, and only those that run are copied.
const CODE_BYTES: usize = 256 << 20;
const TABLE_BYTES: usize = SLOTS * size_of::<Slot>();
/// Jumps between two reports of a thread that touches only private memory: some 20 µs.
const FUEL: isize = 1000;
/// Marks the slot of a block that may change. The routines then do not find it, and so call the handler.
const CHANGEABLE: usize = 1 << 63;
/// After these, some kernel thread or process would go on in the copy that is not the one that it belongs to.
const ESCAPING_CALLS: [c_long; 5] =
    [libc::SYS_clone, libc::SYS_clone3, libc::SYS_fork, libc::SYS_vfork, libc::SYS_rt_sigreturn];

/// It serves the green threads of one kernel thread, which may be switched out only by the observer or once they have
/// left the copy. It is never freed.
#[repr(C)]
pub struct Tracer {
    /// First, so that the handler's pointer to it is also one to the tracer.
    context: Context,
    observer: &'static dyn Observer,
    copier: RefCell<Option<Copier>>,
    blocks: Cell<usize>,
    /// The fuel that a thread gets after each report.
    ration: Cell<isize>,
}

impl Tracer {
    /// Reads of `constants` are not reported. The error says why this process cannot trace.
    pub fn new(observer: &'static dyn Observer, constants: Range<usize>) -> Result<&'static Self, String> {
        if !is_x86_feature_detected!("xsave") {
            return Err("this CPU has no xsave instruction".into());
        }
        let access = libc::PROT_READ | libc::PROT_WRITE | libc::PROT_EXEC;
        let kind = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
        // SAFETY: a new mapping, at an address that the kernel picks, disturbs nothing.
        let memory = unsafe { libc::mmap(ptr::null_mut(), TABLE_BYTES + CODE_BYTES, access, kind, -1, 0) };
        if memory == libc::MAP_FAILED {
            return Err(format!(
                "the kernel refused memory that is writable and executable: {}",
                io::Error::last_os_error()
            ));
        }
        let context = Context::new(handle, memory.cast(), constants);
        let tracer = Self { context, observer, copier: None.into(), blocks: Cell::new(0), ration: Cell::new(FUEL) };
        let tracer: &Self = Box::leak(Box::new(tracer));
        let code = memory as usize + TABLE_BYTES;
        // SAFETY: the rest of the mapping is the copier's.
        tracer.copier.replace(Some(unsafe { Copier::new(ptr::from_ref(tracer).cast(), code..code + CODE_BYTES) }));
        Ok(tracer)
    }

    /// Names the memory that only the running thread uses. Only atomic read-modify-writes of it are reported.
    pub fn set_private(&self, memory: Range<usize>) {
        self.context.private.set([memory.start, memory.len()]);
    }

    /// Whether, after the current event, each jump is to be a `Compute`. Those of foreign code never are.
    pub fn report_every_jump(&self, every: bool) {
        self.ration.set(if every { 1 } else { FUEL });
    }

    /// Traces the caller from here on, until the observer or an `Escape` lets it go.
    ///
    /// # Safety
    /// The caller is not being traced, and is on this tracer's kernel thread. No tick preempts it while it is traced,
    /// and no signal handler calls this.
    #[inline(always)]
    pub unsafe fn enter(&self) {
        self.context.fuel.set(self.ration.get());
        // SAFETY: as the caller promised.
        unsafe { callout::enter(ptr::from_ref(self).cast()) };
    }

    /// Tells the observer, and says whether to go on tracing.
    fn report(&self, site: usize, frame: &Frame, action: Action) -> bool {
        let registers = Registers { pc: site, sp: frame.stack_pointer(), fp: frame.frame_pointer };
        let traced = self.observer.observe(&Event { registers, action });
        self.context.fuel.set(self.ration.get());
        traced && !matches!(action, Action::Escape)
    }

    /// The copy of the block at `address`. `None` if there is no room for it.
    ///
    /// # Safety
    /// The caller is about to run that code.
    unsafe fn copy_of(&self, address: usize) -> Option<usize> {
        let key = if self.observer.is_permanent(address) { address } else { address | CHANGEABLE };
        // SAFETY: the table has that many slots, and only this kernel thread uses it.
        let slot = |index: usize| unsafe { &mut *self.context.table.add(index % SLOTS) };
        let slot = (address..).map(slot).find(|[block, _]| *block == key || *block == 0)?;
        let is_new = slot[0] != key;
        // A table that is half empty keeps searches short, and makes sure that they end.
        if is_new && self.blocks.replace(self.blocks.get() + 1) >= SLOTS / 2 {
            return None;
        }
        let mut copier = self.copier.borrow_mut();
        // SAFETY: as the caller promised. A slot whose key has the flag holds the address of a `Changeable`.
        unsafe {
            if key == address {
                if is_new {
                    *slot = [key, copier.as_mut()?.copy_block(address, self.observer.is_foreign(address))?.0];
                }
                return Some(slot[1]);
            }
            if is_new || !(*(slot[1] as *const Changeable)).matches(address) {
                *slot = [key, ptr::from_ref(copier.as_mut()?.copy_changeable(address)?) as usize];
            }
            Some((*(slot[1] as *const Changeable)).copy)
        }
    }
}

/// # Safety
/// The arguments are those of a callout of this tracer.
unsafe extern "C" fn handle(context: *const Context, address: usize, site: Site, frame: *mut Frame) {
    // SAFETY: the context is a tracer's, and the frame is on the caller's stack.
    let (tracer, frame) = unsafe { (&*context.cast::<Tracer>(), &mut *frame) };
    if site.has(Site::JUMP) {
        frame.destination = address;
        if tracer.context.fuel.get() > 0 || tracer.report(address, frame, Action::Compute) {
            // SAFETY: the thread is jumping there.
            match unsafe { tracer.copy_of(address) } {
                Some(copy) => frame.destination = copy,
                None => _ = tracer.report(address, frame, Action::Escape),
            }
        }
        return;
    }
    let action = if site.has(Site::SYSTEM_CALL) && !ESCAPING_CALLS.contains(&(frame.rax as c_long)) {
        Action::SystemCall(frame.rax)
    } else if site.has(Site::SYSTEM_CALL | Site::ESCAPE) {
        Action::Escape
    } else {
        let address = address.wrapping_add(if site.has(Site::THREAD_LOCAL) { arch::thread_pointer() } else { 0 });
        if !site.has(Site::ATOMIC) && tracer.observer.is_private(address) {
            return;
        }
        let mut byte = 0;
        if site.has(Site::CERTAIN) {
            // SAFETY: the thread is about to touch this byte. In assembly the load is no data race, whoever writes it.
            unsafe {
                asm!("mov {}, [{}]", out(reg_byte) byte, in(reg) address, options(nostack, readonly, preserves_flags))
            };
        }
        Action::Access(Access { address, writes: site.has(Site::WRITES), byte })
    };
    if !tracer.report(site.address(), frame, action) {
        frame.destination = site.address();
    }
}
