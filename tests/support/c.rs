//! C's locks, libraries and `errno`.

use super::success_of;
use std::cell::UnsafeCell;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};
use std::process::{self, Command};
use std::{fs, io, mem, sync::Mutex};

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

pub fn errno() -> i32 {
    io::Error::last_os_error().raw_os_error().unwrap()
}
