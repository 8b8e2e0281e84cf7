//! The worker under a thread, and ways to block it in the kernel.
//!
//! Routing may turn any call into libc into a park, even `syscall`. A test that means to block a worker therefore
//! uses the calls here, which enter the kernel by themselves.

use setpark::thread;
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, AsRawFd};
use std::{arch::asm, ptr, time::Duration};

/// Makes a system call that routing cannot see. It leaves `errno` alone.
///
/// # Safety
/// The arguments must be valid for the call.
pub unsafe fn raw_syscall(number: libc::c_long, arguments: [usize; 4]) -> io::Result<usize> {
    let [first, second, third, fourth] = arguments;
    let result: isize;
    // SAFETY: the caller vouches for the call, and the kernel changes only the registers named here.
    unsafe {
        #[cfg(target_arch = "x86_64")]
        asm!(
            "syscall", inlateout("rax") number as isize => result,
            in("rdi") first, in("rsi") second, in("rdx") third, in("r10") fourth,
            lateout("rcx") _, lateout("r11") _, options(nostack),
        );
        #[cfg(target_arch = "aarch64")]
        asm!(
            "svc 0", in("x8") number,
            inlateout("x0") first => result, in("x1") second, in("x2") third, in("x3") fourth, options(nostack),
        );
    }
    usize::try_from(result).map_err(|_| io::Error::from_raw_os_error(-result as i32))
}

/// A pipe or socket whose reads and writes block the caller's worker.
pub struct Unrouted<T>(pub T);

impl<T: AsFd> Read for Unrouted<T> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let arguments = [self.0.as_fd().as_raw_fd() as usize, buffer.as_mut_ptr() as usize, buffer.len(), 0];
        // SAFETY: the descriptor is open, and the buffer is writable for its length.
        unsafe { raw_syscall(libc::SYS_read, arguments) }
    }
}

impl<T: AsFd> Write for Unrouted<T> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let arguments = [self.0.as_fd().as_raw_fd() as usize, bytes.as_ptr() as usize, bytes.len(), 0];
        // SAFETY: the descriptor is open, and the bytes are readable for their length.
        unsafe { raw_syscall(libc::SYS_write, arguments) }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Blocks the worker until an entry is ready or `timeout` has passed, and counts the ready entries.
///
/// As with libc's `poll`, a signal ends the call with `Interrupted`.
pub fn poll_in_kernel(entries: &mut [libc::pollfd], timeout: Option<Duration>) -> io::Result<usize> {
    let mut time =
        timeout.map(|time| libc::timespec { tv_sec: time.as_secs() as _, tv_nsec: time.subsec_nanos().into() });
    let time = time.as_mut().map_or(ptr::null_mut(), ptr::from_mut);
    // SAFETY: the entries and the time are writable and outlive the call. There is no signal mask.
    unsafe { raw_syscall(libc::SYS_ppoll, [entries.as_mut_ptr() as usize, entries.len(), time as usize, 0]) }
}

/// Threads block their workers at this gate until they are admitted.
pub struct KernelGate(io::PipeReader, io::PipeWriter);

impl KernelGate {
    pub fn new() -> Self {
        io::pipe().map(|(reader, writer)| Self(reader, writer)).unwrap()
    }

    pub fn wait(&self) {
        Unrouted(&self.0).read_exact(&mut [0]).unwrap();
    }

    /// Blocks as `poll_in_kernel` does until the gate would admit a thread, and leaves that admission unused.
    pub fn poll(&self, timeout: Option<Duration>) -> io::Result<usize> {
        poll_in_kernel(&mut [libc::pollfd { fd: self.0.as_raw_fd(), events: libc::POLLIN, revents: 0 }], timeout)
    }

    pub fn admit(&self, threads: usize) {
        Unrouted(&self.1).write_all(&vec![0; threads]).unwrap();
    }
}

/// The worker under the caller.
pub fn kernel_tid() -> i32 {
    // SAFETY: the call takes no arguments.
    unsafe { libc::gettid() }
}

/// Computes until `count` ticks have reached the caller, which is masked and so stays on one kernel thread.
///
/// No amount of CPU time promises one: on a crowded core a thread can keep running between the kernel's own ticks.
pub fn await_ticks(count: usize) {
    // SAFETY: all zeroes is an empty set, and both sets outlive the calls.
    unsafe {
        let (mut tick, mut pending) = (std::mem::zeroed(), std::mem::zeroed());
        libc::sigaddset(&mut tick, libc::SIGURG);
        for _ in 0..count {
            libc::pthread_sigmask(libc::SIG_BLOCK, &tick, std::ptr::null_mut());
            while libc::sigpending(&mut pending) == 0 && libc::sigismember(&pending, libc::SIGURG) == 0 {}
            libc::pthread_sigmask(libc::SIG_UNBLOCK, &tick, std::ptr::null_mut());
        }
    }
}

/// Parks the caller until it finds itself on another worker. Needs spares.
pub fn migrate() {
    let (first, gate) = (kernel_tid(), KernelGate::new());
    while kernel_tid() == first {
        // If the new thread follows us on this worker it blocks that, and some other has to run us.
        thread::scope(|scope| {
            scope.spawn(|| gate.wait());
            thread::yield_now();
            gate.admit(1);
            thread::yield_now();
        });
    }
}
