//! A simulator's state, and its half that runs on the simulated threads. `director` has the worker's half.
//!
//! The runtime's own code runs masked, so it is never preempted and need not be traced. A thread therefore leaves the
//! tracer at its first step under a mask, and enters it again when it unmasks. It switches only while it is outside the
//! tracer, or from the observer.
//!
//! Invariant: the state is used only on the runtime's one kernel thread, under a mask, and is not borrowed across a
//! switch.

use super::phase::Phase;
use super::record::{Panic, Record};
use super::run::{End, Run};
use super::steps::{Step, Steps};
use crate::debug::unwind::Unwinder;
use crate::sched::directed::has_readied_any;
use crate::sys::arch::Registers;
use crate::sys::arch::trace::{Action, Event, Observer, Tracer};
use crate::sys::{self, Instant, Platform, Stop, elf, fork};
use crate::task::simulation::{Simulation, VIRTUAL_START};
use crate::task::{Local, Masked, Task, Unlisted, is_disabled, local};
use std::cell::{Cell, OnceCell, RefCell};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::{ffi::c_long, ops::Range, ptr, time::Duration};

/// System calls whose results the seed does not decide.
const REAL_INPUT: [(c_long, &str); 8] = [
    (libc::SYS_read, "read"),
    (libc::SYS_openat, "openat"),
    (libc::SYS_statx, "statx"),
    (libc::SYS_connect, "connect"),
    (libc::SYS_accept4, "accept"),
    (libc::SYS_recvfrom, "recvfrom"),
    (libc::SYS_recvmsg, "recvmsg"),
    (libc::SYS_getrandom, "getrandom"),
];
/// A library is loaded at a multiple of this, so only an address's remainder is the same in every process.
const LOAD_ALIGNMENT: usize = 4096;

/// How one run is to be made.
#[derive(Clone, Copy)]
pub struct Options {
    pub seed: Option<u64>,
    pub traced: bool,
    pub max_steps: u64,
    pub allow_panics: bool,
    /// Whether to record source lines and wakes.
    pub detailed: bool,
    /// How long a deadlock must last, in real time, for it to count.
    pub patience: Duration,
}

pub struct Thread {
    /// The run holds a reference to it.
    pub task: &'static Task,
    pub ready: Option<Unlisted>,
    pub phase: Phase,
    pub is_overlooked: bool,
    /// Its stack pointer at its last unmask.
    pub stack_pointer: usize,
    /// Its stack from here up was in use when it spawned a thread, which may have borrowed some of it.
    pub lent_from: usize,
    /// How its last turn ended, and where if it was being traced.
    pub stopped: Option<(End, Option<Registers>)>,
}

/// Why the running thread has switched to the director, when it has not parked, yielded or ended.
pub enum Interruption {
    Step(End, Registers),
    /// It has spawned or woken a thread.
    Wake,
}

/// A run in progress.
pub struct Active {
    pub options: Options,
    pub run: Run,
    /// In the order of `Run`'s.
    pub threads: Vec<Thread>,
    pub record: Record,
    pub interruption: Option<Interruption>,
    /// The thread that asked for the run, and is kept off the CPU until it is over.
    pub explorer: (&'static Task, Option<Unlisted>),
    /// Whether the test's closure panicked, once it is over.
    pub closure_panicked: Option<bool>,
}

pub struct State {
    pub steps: Steps,
    pub unwinder: Option<Unwinder>,
    /// A run is requested by the explorer, made active by its main thread, and finished by the director.
    pub requested: Option<Active>,
    pub active: Option<Active>,
    pub finished: Option<Record>,
}

pub struct Simulator {
    state: RefCell<State>,
    tracer: OnceCell<Result<&'static Tracer, String>>,
    /// The kernel's id of the runtime's one worker.
    pub worker: i32,
    /// The addresses of the executable.
    pub program: Range<usize>,
    /// The address of the lock that std takes as each thread ends, or 0 if none was found. `None` until it is sought.
    pub ending_lock: Cell<Option<usize>>,
    /// Copies of the run's, which a signal handler can read.
    pub now: Cell<Instant>,
    pub options: Cell<Option<Options>>,
    /// The count of turns at the last real tick.
    turns_at_tick: Cell<u64>,
    /// For a watchdog on another thread. ORDERING: Relaxed, as it guards no data.
    pub turns: AtomicU64,
}

// SAFETY: other kernel threads use only `worker` and `turns`, by the invariant.
unsafe impl Sync for Simulator {}

/// Masks for the length of `f`, and does not call `Simulation::unmasked` afterwards.
fn quietly_masked<R>(f: impl FnOnce(&mut Masked) -> R) -> R {
    let mut masked = Masked::new();
    let result = f(&mut masked);
    masked.lift_quietly();
    result
}

fn is_in(local: &Local, address: usize) -> bool {
    address.wrapping_sub(ptr::from_ref(local).addr()) < size_of::<Local>()
}

/// The executable's code and constants. Linkers put them first, and end with those that the loader relocates.
fn constants() -> Range<usize> {
    static VARIABLE: AtomicU64 = AtomicU64::new(1);
    let variable = VARIABLE.as_ptr().addr();
    let read_only =
        |object: &elf::Object<'_>| Some(object.span().start..object.segments(libc::PT_GNU_RELRO).next()?.end);
    elf::with_object_at(variable, read_only).flatten().filter(|range| !range.contains(&variable)).unwrap_or_default()
}

impl Simulator {
    pub fn leak(worker: i32) -> &'static Self {
        let state = State { steps: Steps::new(), unwinder: None, requested: None, active: None, finished: None };
        let simulator = Box::leak(Box::new(Self {
            state: RefCell::new(state),
            worker,
            tracer: OnceCell::new(),
            program: elf::with_object_at(Self::leak as fn(_) -> _ as usize, |object| object.span()).unwrap_or_default(),
            ending_lock: Cell::new(None),
            now: Cell::new(VIRTUAL_START),
            options: Cell::new(None),
            turns_at_tick: Cell::new(0),
            turns: AtomicU64::new(0),
        }));
        let simulator: &Self = simulator;
        simulator.tracer.get_or_init(|| Tracer::new(simulator, constants()));
        simulator
    }

    /// Why instructions cannot be traced, if they cannot.
    pub fn why_untraced(&self) -> Option<String> {
        self.tracer.get()?.as_ref().err().cloned()
    }

    pub fn is_traced(&self) -> bool {
        self.tracer().is_some()
    }

    fn tracer(&self) -> Option<&'static Tracer> {
        self.tracer.get()?.as_ref().ok().copied().filter(|_| self.options.get().is_some_and(|options| options.traced))
    }

    /// Lends the state. The caller is on the runtime's kernel thread, and `f` does not switch.
    pub fn state<R>(&self, f: impl FnOnce(&mut State) -> R) -> R {
        let _masked = Masked::new();
        f(&mut self.state.borrow_mut())
    }

    /// As `state`, while there is a run.
    pub fn active<R>(&self, f: impl FnOnce(&mut Active, &mut Steps) -> R) -> R {
        let _masked = Masked::new();
        let State { active: Some(active), steps, .. } = &mut *self.state.borrow_mut() else {
            sys::fatal("a simulated thread runs only during a schedule")
        };
        f(active, steps)
    }

    /// Tells the tracer what to report of the caller: which part of its stack is private, and whether its jumps matter.
    /// Frames that have returned are lent no more.
    fn claim_stack(&self, masked: &Masked, thread: &mut Thread, stack_pointer: usize) {
        thread.lent_from = thread.lent_from.max(stack_pointer);
        if let (Some(tracer), Some(stack)) = (self.tracer(), masked.local().stack()) {
            tracer.set_private(stack.guard.end..stack.base.min(thread.lent_from));
            tracer.report_every_jump(thread.phase != Phase::Stepping);
        }
    }

    /// Counts the step that `event` is, and says whether it ends the turn.
    fn step(&self, masked: &Masked, event: &Event, active: &mut Active, steps: &mut Steps) -> Option<End> {
        let address = event.registers.pc;
        let site =
            if self.program.contains(&address) { address - self.program.start } else { address % LOAD_ALIGNMENT };
        let step = match event.action {
            Action::Access(access) if is_in(masked.local(), access.address) => Step::Runtime(site as u64),
            Action::Access(access) => Step::Access(site as u64, access),
            Action::Compute => Step::Compute,
            Action::SystemCall(number) => {
                let input = REAL_INPUT.iter().find(|(input, _)| *input as usize == number).map(|(_, name)| *name);
                active.record.outside.system_call = active.record.outside.system_call.or(input);
                return None;
            }
            Action::Escape => {
                active.record.outside.escaped = true;
                return None;
            }
        };
        let (thread, sp) = (&mut active.threads[active.run.running], event.registers.sp);
        let before = thread.phase;
        thread.phase = match (before, step) {
            (Phase::Stepping, Step::Access(_, access)) if Some(access.address) == self.ending_lock.get() => {
                Phase::Ending(sp)
            }
            (_, Step::Compute) => before.after_jump(sp),
            _ => before,
        };
        self.claim_stack(masked, thread, sp);
        match (before, thread.phase) {
            _ if Platform::get().glibc.caller_holds_loader_lock() => None,
            (Phase::Stepping, Phase::Stepping) => active.run.step(steps, step),
            (_, Phase::Settled) => Some(End::SliceOver),
            _ => None,
        }
    }
}

impl Observer for Simulator {
    fn observe(&self, event: &Event) -> bool {
        if is_disabled() {
            return false;
        }
        quietly_masked(|masked| {
            if let Some(end) = self.active(|active, steps| self.step(masked, event, active, steps)) {
                self.active(|active, _| active.interruption = Some(Interruption::Step(end, event.registers)));
                masked.suspend(Stop::Preempted);
                self.active(|active, _| self.claim_stack(masked, &mut active.threads[active.run.running], 0));
            }
        });
        true
    }

    fn is_foreign(&self, site: usize) -> bool {
        Platform::get().foreign_code.contains(site)
    }

    fn is_permanent(&self, site: usize) -> bool {
        self.program.contains(&site) || self.is_foreign(site)
    }

    /// Thread-locals are, apart from the runtime's own words. As steps they would let the rest of the process change a
    /// schedule: std reads its count of this thread's panics only while some thread, anywhere, is panicking.
    fn is_private(&self, address: usize) -> bool {
        let local = local();
        let is_in_block =
            local.stack().is_some_and(|stack| (stack.base..ptr::from_ref(stack).addr()).contains(&address));
        is_in_block && !is_in(local, address)
    }
}

impl Simulation for Simulator {
    fn unmasked(&self) {
        let tracer = quietly_masked(|masked| {
            masked.local().host().filter(|host| fork::has_workers() && !host.caller_in_handler())?;
            if self.active(|active, _| active.threads[active.run.running].is_overlooked) {
                return None;
            }
            let stack_pointer = ptr::from_ref(masked).addr();
            self.active(|active, _| active.threads[active.run.running].stack_pointer = stack_pointer);
            if has_readied_any(masked) && !Platform::get().glibc.caller_holds_loader_lock() {
                self.active(|active, _| active.interruption = Some(Interruption::Wake));
                masked.suspend(Stop::Preempted);
            }
            self.active(|active, _| self.claim_stack(masked, &mut active.threads[active.run.running], stack_pointer));
            self.tracer()
        });
        if let Some(tracer) = tracer {
            // SAFETY: a masked thread is not traced, and this one is on the tracer's worker and in no handler. A traced
            // run takes no tick.
            unsafe { tracer.enter() };
        }
    }

    /// Only a loop with no steps needs one. Ticks come on a steady beat, so it takes two to show a long turn.
    fn takes_tick(&self) -> bool {
        let turns = self.turns.load(Relaxed);
        self.turns_at_tick.replace(turns) == turns && self.tracer().is_none()
    }

    /// The mask takes the thread out of the tracer, and its lifting decides whether the thread goes back.
    fn overlook(&self, overlooked: bool) {
        self.active(|active, _| active.threads[active.run.running].is_overlooked = overlooked);
    }

    fn now(&self) -> Instant {
        // Under a mask the look is no step, so a loop that only watches the clock counts as a spin.
        let _masked = Masked::new();
        self.now.get()
    }

    fn random(&self) -> u64 {
        let _masked = Masked::new();
        // A signal handler may have interrupted a borrow.
        let state = self.state.try_borrow_mut().ok();
        state.and_then(|mut state| Some(state.active.as_mut()?.run.draw())).unwrap_or_default()
    }

    fn panicked(&self, message: String) {
        self.active(|Active { record, run, .. }, _| {
            record.panics.push(Panic { turn: record.turns.len(), thread: run.running, message });
        });
    }

    fn seed(&self) -> Option<u64> {
        self.options.get()?.seed
    }
}
