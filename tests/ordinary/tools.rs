//! What these tests share: spinning, C locks and libraries, and the kernel's view of the process.

use crate::support::*;
use setpark::{Builder, Runtime, thread};
use std::cell::UnsafeCell;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::hint::{black_box, spin_loop};
use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use std::process::{self, Command};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};
use std::{fs, io, mem, sync::Mutex};

/// Runs `f(0)` to `f(count - 1)`, each in a thread, and joins them.
pub fn in_threads<T: Send>(count: usize, f: impl Fn(usize) -> T + Sync) -> Vec<T> {
    let f = &f;
    thread::scope(|scope| {
        let threads: Vec<_> = (0..count).map(|index| scope.spawn(move || f(index))).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    })
}

/// As `everywhere`, for a test that changes the settings or reads the metrics. `f` is on an OS thread.
pub fn on_runtimes(adjust: impl Fn(Builder) -> Builder, f: impl Fn(&Runtime, usize)) {
    for cpus in cpu_counts() {
        both_ticks(cpus).into_iter().for_each(|builder| with_runtime(adjust(builder), |runtime| f(runtime, cpus)));
    }
}

/// Both ticks on the largest count of CPUs, for a test that is too dear to repeat on each.
pub fn widest() -> [Builder; 2] {
    both_ticks(cpu_counts().into_iter().max().unwrap())
}

/// Both ticks, and a runtime that never ticks: there only the mechanism under test can let a thread run.
pub fn with_and_without_ticks(cpus: usize) -> impl Iterator<Item = Builder> {
    both_ticks(cpus).into_iter().chain([Runtime::builder().cpus(cpus).time_slice(Duration::from_secs(60))])
}

/// Makes no call, so only a tick can take the CPU.
pub fn spin_until(flag: &AtomicBool) {
    while !flag.load(SeqCst) {
        spin_loop();
    }
}

/// Computes for `time`, most of it outside libc.
pub fn compute_for(time: Duration) {
    let start = Instant::now();
    while start.elapsed() < time {
        (0..100).for_each(|step| _ = black_box(step));
    }
}

/// Sleeps until `holds`. The deadline fails the test if it never does.
pub fn wait_until(mut holds: impl FnMut() -> bool) {
    while !holds() {
        thread::sleep(MS);
    }
}

/// Runs `f` beside `count` threads that never give up their CPU.
pub fn beside_spinners<T>(count: usize, f: impl FnOnce() -> T) -> T {
    let done = AtomicBool::new(false);
    thread::scope(|scope| {
        (0..count).for_each(|_| _ = scope.spawn(|| spin_until(&done)));
        let _stop = OnDrop(|| done.store(true, SeqCst));
        f()
    })
}

pub struct OnDrop<F: FnMut()>(pub F);

impl<F: FnMut()> Drop for OnDrop<F> {
    fn drop(&mut self) {
        self.0();
    }
}

/// A wait in the kernel, which the runtime cannot see into.
pub struct KernelGate(pub io::PipeReader, io::PipeWriter);

impl KernelGate {
    pub fn new() -> Self {
        io::pipe().map(|(reader, writer)| Self(reader, writer)).unwrap()
    }

    pub fn wait(&self) {
        (&self.0).read_exact(&mut [0]).unwrap();
    }

    pub fn admit(&self, threads: usize) {
        (&self.1).write_all(&vec![0; threads]).unwrap();
    }
}

/// A `pthread_mutex_t`. Each method returns libc's result.
pub struct CMutex(Box<UnsafeCell<libc::pthread_mutex_t>>);

// SAFETY: a mutex is made for sharing.
unsafe impl Sync for CMutex {}

impl CMutex {
    pub fn new(kind: i32, robustness: i32) -> Self {
        let mutex = Self(Box::new(UnsafeCell::new(libc::PTHREAD_MUTEX_INITIALIZER)));
        // SAFETY: the attributes are initialised first, and the mutex never moves.
        unsafe {
            let mut attributes = mem::zeroed();
            libc::pthread_mutexattr_init(&mut attributes);
            libc::pthread_mutexattr_settype(&mut attributes, kind);
            libc::pthread_mutexattr_setrobust(&mut attributes, robustness);
            assert_eq!(libc::pthread_mutex_init(mutex.0.get(), &attributes), 0);
        }
        mutex
    }

    pub fn plain() -> Self {
        Self::new(libc::PTHREAD_MUTEX_NORMAL, libc::PTHREAD_MUTEX_STALLED)
    }

    pub fn lock(&self) -> i32 {
        // SAFETY: it is initialised.
        unsafe { libc::pthread_mutex_lock(self.0.get()) }
    }

    pub fn try_lock(&self) -> i32 {
        // SAFETY: it is initialised.
        unsafe { libc::pthread_mutex_trylock(self.0.get()) }
    }

    pub fn unlock(&self) -> i32 {
        // SAFETY: it is initialised, and tests unlock another's mutex only if its kind checks for that.
        unsafe { libc::pthread_mutex_unlock(self.0.get()) }
    }
}

/// Compiles a shared library with `cc`, which Rust needs for linking anyway. The result is kept between runs.
pub fn c_library(source: &str, flags: &[&str]) -> PathBuf {
    static COMPILING: Mutex<()> = Mutex::new(());
    let _alone = COMPILING.lock();
    let mut hasher = DefaultHasher::new();
    (source, flags).hash(&mut hasher);
    let library = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("lib{:016x}.so", hasher.finish()));
    if !library.exists() {
        // Under another name at first, as a second process may be doing the same.
        let [text, draft] = ["c", "draft"].map(|kind| library.with_extension(format!("{}.{kind}", process::id())));
        fs::create_dir_all(library.parent().unwrap()).unwrap();
        fs::write(&text, source).unwrap();
        success_of(Command::new("cc").args(["-shared", "-fPIC", "-O1", "-o"]).args([&draft, &text]).args(flags));
        fs::rename(draft, &library).unwrap();
        fs::remove_file(text).unwrap();
    }
    library
}

/// A number from a `status` file of `/proc`.
pub fn status_field(file: impl AsRef<Path>, name: &str) -> Option<usize> {
    let text = fs::read_to_string(file).ok()?;
    text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':')?.split_whitespace().next()?.parse().ok())
}

pub fn status(name: &str) -> usize {
    status_field("/proc/self/status", name).unwrap()
}

/// The bytes that the process has resident, with its page tables.
pub fn footprint() -> usize {
    (status("VmRSS") + status("VmPTE")) << 10
}

/// The bytes that libc's allocator has given out.
pub fn heap_in_use() -> usize {
    // SAFETY: the call takes no arguments.
    let heap = unsafe { libc::mallinfo2() };
    heap.uordblks + heap.hblkhd
}

/// The directories in `/proc` of the runtimes' kernel threads.
pub fn runtime_tasks() -> Vec<PathBuf> {
    let tasks = fs::read_dir("/proc/self/task").unwrap().map(|task| task.unwrap().path());
    tasks.filter(|task| fs::read_to_string(task.join("comm")).is_ok_and(|name| name.starts_with("setpark-"))).collect()
}

/// How often the runtimes' present kernel threads have gone to sleep.
pub fn kernel_sleeps() -> usize {
    runtime_tasks().iter().filter_map(|task| status_field(task.join("status"), "voluntary_ctxt_switches")).sum()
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

pub fn errno() -> i32 {
    io::Error::last_os_error().raw_os_error().unwrap()
}

/// For a child that can try only one runtime: the variable that chooses among `widest`, and its values.
pub const TICK: &str = "TEST_TICK";
pub const TICKS: [&str; 2] = ["default", "short"];

pub fn chosen_tick() -> Builder {
    let [default, short] = widest();
    if std::env::var(TICK).unwrap() == TICKS[0] { default } else { short }
}

/// Uses `depth` frames of `FRAME` bytes each.
#[inline(never)]
pub fn recurse<const FRAME: usize>(depth: usize) -> usize {
    let mut frame = [1u8; FRAME];
    black_box(&mut frame);
    if depth == 0 { 0 } else { recurse::<FRAME>(depth - 1) + usize::from(black_box(&frame)[0]) }
}

pub fn set_limit(resource: libc::__rlimit_resource_t, value: usize) {
    // SAFETY: all zeroes is a valid limit, and both calls touch only that.
    unsafe {
        let mut limit = mem::zeroed();
        libc::getrlimit(resource, &mut limit);
        limit.rlim_cur = limit.rlim_max.min(value as u64);
        assert_eq!(libc::setrlimit(resource, &limit), 0);
    }
}
