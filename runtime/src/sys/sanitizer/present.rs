//! A build with ThreadSanitizer.
//!
//! The functions that use `DEPTH` are never inlined, as the scheduler loop may not keep a thread-local's address.

use crate::sys::arch;
use crate::sys::fatal::fatal;
use std::cell::Cell;
use std::ffi::{CStr, c_char, c_int, c_uint, c_void};
use std::sync::atomic::{AtomicU8, AtomicUsize, Ordering::Relaxed};
use std::{hint::black_box, ops::Range, ptr, time::Duration};

/// Taking a tick costs about 100 µs here, so on a shorter slice than this a thread would hardly move.
pub const SHORTEST_SLICE: Duration = Duration::from_micros(300);

/// The flag of a fiber switch that orders nothing.
const NO_SYNC: c_uint = 1;

unsafe extern "C" {
    safe fn __tsan_get_current_fiber() -> usize;
    safe fn __tsan_create_fiber(flags: c_uint) -> usize;
    fn __tsan_set_fiber_name(fiber: usize, name: *const c_char);
    fn __tsan_switch_to_fiber(fiber: usize, flags: c_uint);
    fn __tsan_destroy_fiber(fiber: usize);
    // These nest, and count for each fiber. The arguments are a file and a line, which TSan no longer uses.
    safe fn AnnotateIgnoreReadsBegin(_: usize, _: c_int);
    safe fn AnnotateIgnoreReadsEnd(_: usize, _: c_int);
    safe fn AnnotateIgnoreSyncBegin(_: usize, _: c_int);
    safe fn AnnotateIgnoreSyncEnd(_: usize, _: c_int);

    fn _Unwind_Backtrace(visit: unsafe extern "C" fn(*mut c_void, *mut c_void) -> c_int, data: *mut c_void) -> c_int;
    fn _Unwind_GetIP(context: *mut c_void) -> usize;
}

/// Whether the view is `program`. Signal-safe after the first call.
pub fn hides_scheduler() -> bool {
    const UNREAD: u8 = 2;
    // ORDERING: Relaxed, as every thread would work out the same answer.
    static HIDES: AtomicU8 = AtomicU8::new(UNREAD);
    if HIDES.load(Relaxed) == UNREAD {
        // SAFETY: `getenv` returns null or a string. std's own would take a lock, and so come back here.
        let view = unsafe { libc::getenv(c"SETPARK_TSAN".as_ptr()).as_ref().map(|text| CStr::from_ptr(text)) };
        match view.map(CStr::to_bytes) {
            None | Some(b"program") => HIDES.store(1, Relaxed),
            Some(b"scheduler") => HIDES.store(0, Relaxed),
            Some(_) => fatal("SETPARK_TSAN has an unknown value; set it to program or scheduler, or unset it"),
        }
    }
    HIDES.load(Relaxed) == 1
}

/// The call to ignore reads covers writes too.
#[inline(always)]
fn ignore() {
    AnnotateIgnoreReadsBegin(0, 0);
    AnnotateIgnoreSyncBegin(0, 0);
}

#[inline(always)]
fn heed() {
    AnnotateIgnoreSyncEnd(0, 0);
    AnnotateIgnoreReadsEnd(0, 0);
}

thread_local! {
    /// How many of the running fiber's calls of `ignore` a `Revealed` has to undo.
    static DEPTH: Cell<u32> = const { Cell::new(0) };
}

/// Sets the depth and returns the last, without telling TSan.
#[inline(never)]
fn replace_depth(depth: u32) -> u32 {
    DEPTH.replace(depth)
}

/// Changes the depth, tells TSan, and returns the last depth.
#[inline(never)]
fn change_depth(change: impl FnOnce(u32) -> u32) -> u32 {
    if !hides_scheduler() {
        return 0;
    }
    let before = DEPTH.get();
    let after = change(before);
    DEPTH.set(after);
    (before..after).for_each(|_| ignore());
    (after..before).for_each(|_| heed());
    before
}

/// Hides a thread that has just taken the runtime's mask.
pub fn masked() {
    change_depth(|depth| depth + 1);
}

/// Takes over the hiding in which a fiber starts.
pub fn inherit_mask() {
    replace_depth(1);
}

/// Undoes `masked`, before the mask is lifted.
pub fn unmasking() {
    change_depth(|depth| depth - 1);
}

/// Shows TSan a masked thread until it is dropped.
#[must_use]
pub struct Revealed(u32);

impl Revealed {
    pub fn new() -> Self {
        Self(change_depth(|_| 0))
    }
}

impl Drop for Revealed {
    fn drop(&mut self) {
        change_depth(|depth| depth + self.0);
    }
}

/// Hides the runtime's unmasked code until it is dropped. `Revealed` does not undo it.
#[must_use]
pub struct Hidden(bool);

impl Hidden {
    pub fn new() -> Self {
        Self(hides_scheduler().then(ignore).is_some())
    }
}

impl Drop for Hidden {
    fn drop(&mut self) {
        self.0.then(heed);
    }
}

/// Hides a signal handler as a mask would, until it is dropped. TSan starts each handler with nothing ignored.
#[must_use]
pub struct InHandler {
    outer_depth: u32,
}

impl InHandler {
    #[inline(always)]
    pub fn new() -> Self {
        // Before anything touches the stack, which may be a worker's.
        ignore();
        let outer_depth = replace_depth(0);
        masked();
        heed();
        Self { outer_depth }
    }
}

impl Drop for InHandler {
    #[inline(always)]
    fn drop(&mut self) {
        ignore();
        unmasking();
        replace_depth(self.outer_depth);
        heed();
    }
}

/// Runs the body of one of the runtime's kernel threads, hidden.
pub fn in_kernel_thread(f: impl FnOnce()) {
    let _hidden = Hidden::new();
    f();
    // A worker never lifts its mask, and TSan refuses to let a thread end hidden.
    change_depth(|_| 0);
}

/// TSan's record of a thread, green or not.
#[derive(Clone, Copy)]
pub struct Fiber(usize);

impl Fiber {
    pub const NONE: Self = Self(0);

    /// A fiber that comes after all that the masked caller has done. It starts hidden, as its thread starts masked.
    pub fn spawn<'a>(name: impl FnOnce() -> Option<&'a str>) -> Self {
        let fiber = {
            let _revealed = Revealed::new();
            Self(__tsan_create_fiber(0))
        };
        // On the stack, as a masked thread may not allocate.
        let mut text = [0u8; 64];
        if let Some(name) = name().map(|name| &name[..name.floor_char_boundary(text.len() - 1)]) {
            text[..name.len()].copy_from_slice(name.as_bytes());
            // SAFETY: the fiber is new, and the text ends in a NUL.
            unsafe { __tsan_set_fiber_name(fiber.0, text.as_ptr().cast()) };
        }
        // SAFETY: nobody else has the fiber yet.
        unsafe { fiber.set_hidden(true) };
        fiber
    }

    /// # Safety
    /// As for `enter`.
    unsafe fn set_hidden(self, hidden: bool) {
        if hides_scheduler() {
            // SAFETY: as the caller promised, and we come straight back.
            unsafe {
                let caller = self.enter();
                if hidden {
                    ignore()
                } else {
                    heed()
                }
                caller.enter();
            }
        }
    }

    /// Makes this the running fiber, and returns the one that was. Always inlined, as each fiber has its own record of
    /// calls and returns.
    ///
    /// # Safety
    /// The fiber is alive and not running, and the caller is masked. The calling function enters the result again.
    #[inline(always)]
    pub unsafe fn enter(self) -> Self {
        let (caller, flags) = (__tsan_get_current_fiber(), if hides_scheduler() { NO_SYNC } else { 0 });
        // SAFETY: as the caller promised.
        unsafe { __tsan_switch_to_fiber(self.0, flags) };
        Self(caller)
    }

    /// # Safety
    /// The fiber's thread has exited, and the fiber is not used again.
    pub unsafe fn destroy(self) {
        // SAFETY: as the caller promised. A thread exits under one mask, and so hidden once.
        unsafe {
            self.set_hidden(false);
            __tsan_destroy_fiber(self.0);
        }
    }
}

/// Calls `switch`, which leaves the calling green thread's stack.
pub fn suspend(switch: impl FnOnce()) {
    /// The worker returns from a few calls before it leaves the fiber. These are for it to use up, or it would
    /// overwrite TSan's record of the thread's own.
    #[inline(never)]
    fn nest(calls: u32, switch: impl FnOnce()) {
        if calls == 0 {
            switch()
        } else {
            nest(black_box(calls - 1), switch)
        }
        black_box(());
    }
    // The worker goes on for a while on this thread's block, and must not undo what is not its own.
    let depth = replace_depth(0);
    nest(4, switch);
    replace_depth(depth);
}

/// Held across a write of the thread pointer, this takes along the thread-local in which TSan keeps the running fiber.
/// Instrumented code cannot run without it. The two blocks' words are swapped, so a visit leaves no trace.
pub struct Moving {
    left: *mut usize,
    displaced: usize,
}

impl Moving {
    /// # Safety
    /// `pointer` names a block that is the caller's alone, and the caller moves to it before it drops the result.
    /// The first call is on an OS thread's own block.
    #[inline(never)]
    pub unsafe fn to_block(pointer: usize) -> Self {
        let depth = fiber_word_depth();
        let (left, entered) = ((arch::thread_pointer() - depth) as *mut usize, (pointer - depth) as *mut usize);
        // SAFETY: every block has the word at the same offset.
        Self { left, displaced: unsafe { entered.replace(left.read()) } }
    }
}

impl Drop for Moving {
    #[inline(never)]
    fn drop(&mut self) {
        // SAFETY: nobody else has the block that was left until the move is over.
        unsafe { self.left.write(self.displaced) };
    }
}

/// How far below the thread pointer that thread-local lies.
fn fiber_word_depth() -> usize {
    // ORDERING: Relaxed, as start-up stores it before there are green threads.
    static FOUND: AtomicUsize = AtomicUsize::new(0);
    /// Far more than the TLS that can lie between TSan's and the thread pointer.
    const NEAR: usize = 1 << 30;
    if FOUND.load(Relaxed) == 0 {
        // An OS thread's fiber is itself a thread-local, and the word is one of its fields.
        let (fiber, top) = (__tsan_get_current_fiber(), arch::thread_pointer());
        let mut words = (fiber..top).step_by(size_of::<usize>()).take_while(|_| top - fiber < NEAR);
        // SAFETY: the words are in the caller's static TLS.
        let word = words.find(|&word| unsafe { (word as *const usize).read_volatile() } == fiber);
        let word = word.unwrap_or_else(|| fatal("this ThreadSanitizer is unknown; run with SETPARK_THREADS=os"));
        FOUND.store(top - word, Relaxed);
    }
    FOUND.load(Relaxed)
}

/// Has TSan forget who has used `pages`. Its only way is to see them mapped anew.
///
/// # Safety
/// The pages came from `sys::map`, are the caller's, and hold nothing.
pub unsafe fn forget(pages: Range<usize>) {
    let kind = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE | libc::MAP_STACK | libc::MAP_FIXED;
    // Or the mapping would count as a write.
    ignore();
    // SAFETY: as the caller promised.
    let mapped = unsafe { libc::mmap(pages.start as _, pages.len(), libc::PROT_READ | libc::PROT_WRITE, kind, -1, 0) };
    heed();
    if mapped == libc::MAP_FAILED {
        fatal("too many threads for ThreadSanitizer; raise vm.max_map_count, or use fewer");
    }
}

/// Whether `test` accepts the return address of any call that the caller is inside.
pub fn any_caller(mut test: &mut dyn FnMut(usize) -> bool) -> bool {
    const GO_ON: c_int = 0;
    const STOP: c_int = 4;
    const REACHED_THE_END: c_int = 5;
    unsafe extern "C" fn visit(context: *mut c_void, test: *mut c_void) -> c_int {
        // SAFETY: the unwinder passes its context, and the pointer below.
        let accepted = unsafe { (*test.cast::<&mut dyn FnMut(usize) -> bool>())(_Unwind_GetIP(context)) };
        if accepted { STOP } else { GO_ON }
    }
    // SAFETY: `visit` expects this argument.
    unsafe { _Unwind_Backtrace(visit, ptr::from_mut(&mut test).cast()) != REACHED_THE_END }
}
