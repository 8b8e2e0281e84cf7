//! Which pthread locks a thread may park on. libc has no call that tells a lock's kind, so this reads the lock.
//!
//! The offsets in a mutex and an rwlock are those of `<bits/struct_mutex.h>` and `<bits/struct_rwlock.h>` on 64-bit
//! Linux. They cannot change, because static initialisers compile them into programs. The fields of a condition
//! variable moved in glibc 2.41, so its flags are found by experiment.

use libc::{c_int, clockid_t, pthread_cond_t, pthread_condattr_t, pthread_mutex_t, pthread_rwlock_t};
use std::ffi::CStr;
use std::mem::{self, MaybeUninit};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

/// Indices of 32-bit words.
const MUTEX_KIND: usize = 4;
const RWLOCK_SHARED: usize = 7;
const RWLOCK_KIND: usize = 12;

/// The bits of a mutex's kind for robust, priority-inheriting, priority-ceiling and process-shared.
const SPECIAL_MUTEX: u32 = 0xf0;
/// `PTHREAD_RWLOCK_PREFER_WRITER_NONRECURSIVE_NP`.
const PREFER_WRITERS: u32 = 2;

/// # Safety
/// `lock` is initialised, and has more than `index` words.
#[inline(always)]
unsafe fn word<T>(lock: *const T, index: usize) -> u32 {
    // ORDERING: Relaxed, as the bits that we look at were set before the lock was shared.
    // SAFETY: as the caller promised.
    unsafe { AtomicU32::from_ptr(lock.cast::<u32>().add(index).cast_mut()) }.load(Relaxed)
}

/// Whether the mutex is private to the process, and neither robust nor tied to priorities.
///
/// # Safety
/// It is initialised.
#[inline]
pub unsafe fn is_plain_mutex(mutex: *const pthread_mutex_t) -> bool {
    // SAFETY: as the caller promised.
    unsafe { word(mutex, MUTEX_KIND) & SPECIAL_MUTEX == 0 }
}

/// Whether the rwlock is private to the process, and lets readers in while a writer waits.
///
/// # Safety
/// It is initialised.
#[inline]
pub unsafe fn is_plain_rwlock(lock: *const pthread_rwlock_t) -> bool {
    // SAFETY: as the caller promised.
    unsafe { word(lock, RWLOCK_SHARED) == 0 && word(lock, RWLOCK_KIND) != PREFER_WRITERS }
}

/// Where a condition variable keeps its attributes.
pub struct CondFlags {
    shared: Flag,
    monotonic: Flag,
}

impl CondFlags {
    /// `None` if this glibc does not keep each attribute in one bit.
    pub fn learn() -> Option<Self> {
        let shared = Flag::set_by(libc::pthread_condattr_setpshared, libc::PTHREAD_PROCESS_SHARED)?;
        Some(Self { shared, monotonic: Flag::set_by(libc::pthread_condattr_setclock, libc::CLOCK_MONOTONIC)? })
    }

    /// The clock of a private condition variable, or `None` for one that is shared between processes.
    ///
    /// # Safety
    /// It is initialised.
    pub unsafe fn clock_if_private(&self, cond: *const pthread_cond_t) -> Option<clockid_t> {
        // SAFETY: as the caller promised. Each index came from another condition variable.
        let is_set = |flag: &Flag| unsafe { word(cond, flag.index) } & flag.bit != 0;
        let clock = if is_set(&self.monotonic) { libc::CLOCK_MONOTONIC } else { libc::CLOCK_REALTIME };
        (!is_set(&self.shared)).then_some(clock)
    }
}

struct Flag {
    index: usize,
    bit: u32,
}

impl Flag {
    /// The one bit that is set in a new condition variable with this attribute.
    fn set_by(set: unsafe extern "C" fn(*mut pthread_condattr_t, c_int) -> c_int, value: c_int) -> Option<Self> {
        let (mut attributes, mut cond) = (MaybeUninit::uninit(), libc::PTHREAD_COND_INITIALIZER);
        // SAFETY: the attributes are initialised first. Neither object owns anything that would need destroying.
        let words: [u32; size_of::<pthread_cond_t>() / 4] = unsafe {
            libc::pthread_condattr_init(attributes.as_mut_ptr());
            set(attributes.as_mut_ptr(), value);
            libc::pthread_cond_init(&mut cond, attributes.as_ptr());
            mem::transmute(cond)
        };
        let index = words.iter().position(|&word| word != 0)?;
        (words.iter().map(|word| word.count_ones()).sum::<u32>() == 1).then_some(Self { index, bit: words[index] })
    }
}

/// Whether `malloc` is glibc's, and not that of a preloaded or linked library.
pub fn has_own_malloc() -> bool {
    // SAFETY: the name ends in a NUL, and `info` is read only if the call has filled it.
    let object_with = |name: &CStr| unsafe {
        let mut info = MaybeUninit::<libc::Dl_info>::uninit();
        (libc::dladdr(libc::dlsym(libc::RTLD_NEXT, name.as_ptr()), info.as_mut_ptr()) != 0)
            .then(|| info.assume_init().dli_fbase)
    };
    object_with(c"malloc") == object_with(c"gnu_get_libc_version")
}
