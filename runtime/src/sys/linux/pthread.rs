//! Making kernel threads without std.
//!
//! `std::thread::spawn` calls the global allocator, whose lock a preempted thread may hold. Its thread also needs the
//! loader's lock before it runs, which the spawner holds if it is a library's constructor.

use super::signal;
use crate::sys::sanitizer;
use std::alloc::{GlobalAlloc, Layout, System};
use std::ptr::{self, NonNull};
use std::{ffi::c_void, io, mem::MaybeUninit, ops::Range};

/// Bytes of stack, beyond the thread's TLS. No user code runs on it but signal handlers.
pub const STACK_BYTES: usize = 256 << 10;

/// Where a kernel thread gets its stack.
pub enum StackSource {
    /// From glibc, with room for this many bytes of TLS.
    Glibc { tls_bytes: usize },
    /// This memory, which nothing else may use until the thread has been joined.
    Given(Range<usize>),
}

/// Starts a detached kernel thread that calls `main`.
pub fn spawn<F: FnOnce() + Send + 'static>(tls_bytes: usize, main: F) -> io::Result<()> {
    extern "C" fn start<F: FnOnce()>(main: *mut c_void) -> *mut c_void {
        // SAFETY: `spawn` gave this thread the closure, and nobody will join it.
        sanitizer::in_kernel_thread(|| unsafe {
            libc::pthread_detach(libc::pthread_self());
            unbox(main.cast::<F>())()
        });
        ptr::null_mut()
    }
    let main = boxed(main)?;
    // SAFETY: `start` expects this argument. After a failure no thread has taken it.
    unsafe {
        let made = create(StackSource::Glibc { tls_bytes }, start::<F>, main.cast());
        made.map(drop).inspect_err(|_| drop(unbox(main)))
    }
}

/// Calls `theirs` on a new kernel thread and `ours` on the caller, and returns both results once the thread has ended.
///
/// # Safety
/// A given stack is mapped and unused, and `ours` does not unwind.
pub unsafe fn run_beside<F: FnOnce() -> A + Send, A: Send, B>(
    stack: StackSource,
    theirs: F,
    ours: impl FnOnce() -> B,
) -> io::Result<(A, B)> {
    extern "C" fn start<F: FnOnce() -> A, A>(job: *mut c_void) -> *mut c_void {
        // A hidden caller's `pthread_create` orders nothing in TSan's eyes.
        let _hidden = sanitizer::Hidden::new();
        // SAFETY: the job is the pair below, which its owner leaves alone until this thread has ended.
        let (main, result) = unsafe { &mut *job.cast::<(Option<F>, Option<A>)>() };
        *result = main.take().map(|main| main());
        ptr::null_mut()
    }
    let mut job = (Some(theirs), None::<A>);
    // SAFETY: `start` expects this argument, and nothing returns or unwinds between the thread's start and its join.
    let ours = unsafe {
        let thread = create(stack, start::<F, A>, (&raw mut job).cast())?;
        let ours = ours();
        libc::pthread_join(thread, ptr::null_mut());
        ours
    };
    job.1.map(|theirs| (theirs, ours)).ok_or_else(|| io::ErrorKind::Interrupted.into())
}

/// Calls `main` on a new kernel thread, and waits for that to end.
pub fn run<R: Send>(tls_bytes: usize, main: impl FnOnce() -> R + Send) -> io::Result<R> {
    // SAFETY: no stack is given, and the second closure does nothing.
    unsafe { run_beside(StackSource::Glibc { tls_bytes }, main, || ()) }.map(|(result, ())| result)
}

/// Starts a joinable thread with the program's signals blocked.
///
/// # Safety
/// `start` may be called with `argument` on another thread, and a given stack is mapped and unused.
unsafe fn create(
    stack: StackSource,
    start: extern "C" fn(*mut c_void) -> *mut c_void,
    argument: *mut c_void,
) -> io::Result<libc::pthread_t> {
    // A fault or a breakpoint whose signal is blocked kills the process, without a call to the program's handler.
    let open = [signal::SETXID, libc::SIGSEGV, libc::SIGBUS, libc::SIGILL, libc::SIGFPE, libc::SIGTRAP, libc::SIGSYS];
    let before = signal::change_blocked(libc::SIG_SETMASK, !open.map(signal::only).iter().sum::<u64>());
    let (mut attributes, mut id) = (MaybeUninit::uninit(), 0);
    // SAFETY: the attributes are initialised first, and the caller vouches for the rest.
    let error = unsafe {
        let attributes = attributes.as_mut_ptr();
        libc::pthread_attr_init(attributes);
        match stack {
            StackSource::Glibc { tls_bytes } => libc::pthread_attr_setstacksize(attributes, STACK_BYTES + tls_bytes),
            StackSource::Given(memory) => libc::pthread_attr_setstack(attributes, memory.start as _, memory.len()),
        };
        let error = libc::pthread_create(&mut id, attributes, start, argument);
        libc::pthread_attr_destroy(attributes);
        error
    };
    signal::change_blocked(libc::SIG_SETMASK, before);
    if error == 0 { Ok(id) } else { Err(io::Error::from_raw_os_error(error)) }
}

/// Moves `value` into memory from libc's allocator, never the program's.
pub fn boxed<T>(value: T) -> io::Result<*mut T> {
    const { assert!(size_of::<T>() != 0) };
    // SAFETY: the layout is not empty, and the memory is written only if there is some.
    unsafe {
        let memory = NonNull::new(System.alloc(Layout::new::<T>()).cast::<T>()).ok_or(io::ErrorKind::OutOfMemory)?;
        memory.write(value);
        Ok(memory.as_ptr())
    }
}

/// # Safety
/// `pointer` came from `boxed`, and is not used again.
unsafe fn unbox<T>(pointer: *mut T) -> T {
    // SAFETY: as the caller promised.
    unsafe {
        let value = pointer.read();
        System.dealloc(pointer.cast(), Layout::new::<T>());
        value
    }
}
