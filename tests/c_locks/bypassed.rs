//! Locks that the program shares with code that reaches glibc's functions without passing ours.

use crate::{locks::*, support::*};
use libc::{c_int, pthread_cond_t, pthread_mutex_t};
use setpark::thread;
use std::ffi::{CStr, CString, c_void};
use std::mem::transmute;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

const LIBRARY: &str = r#"
    #include <pthread.h>
    int lock(pthread_mutex_t *mutex) { return pthread_mutex_lock(mutex); }
    int unlock(pthread_mutex_t *mutex) { return pthread_mutex_unlock(mutex); }
    int wait_for(pthread_cond_t *cond, pthread_mutex_t *mutex) { return pthread_cond_wait(cond, mutex); }
    int broadcast(pthread_cond_t *cond) { return pthread_cond_broadcast(cond); }
"#;

/// Compiles and loads a library, and returns a way to look up its symbols.
pub fn load(source: &str, flags: c_int) -> impl Fn(&CStr) -> *mut c_void {
    let path = CString::new(c_library(source, &[]).to_str().unwrap()).unwrap();
    // SAFETY: these libraries have no constructors.
    let library = unsafe { libc::dlopen(path.as_ptr(), libc::RTLD_NOW | flags) };
    assert!(!library.is_null());
    // SAFETY: the library is never closed.
    move |name| unsafe { libc::dlsym(library, name.as_ptr()) }
}

type OnMutex = extern "C" fn(*mut pthread_mutex_t) -> c_int;
type OnCond = extern "C" fn(*mut pthread_cond_t) -> c_int;
type OnBoth = extern "C" fn(*mut pthread_cond_t, *mut pthread_mutex_t) -> c_int;

struct Library {
    lock: OnMutex,
    unlock: OnMutex,
    wait: OnBoth,
    broadcast: OnCond,
}

impl Library {
    fn load(flags: c_int) -> Self {
        let symbol = load(LIBRARY, flags);
        // SAFETY: the functions have these signatures.
        unsafe {
            Self {
                lock: transmute::<*mut c_void, OnMutex>(symbol(c"lock")),
                unlock: transmute::<*mut c_void, OnMutex>(symbol(c"unlock")),
                wait: transmute::<*mut c_void, OnBoth>(symbol(c"wait_for")),
                broadcast: transmute::<*mut c_void, OnCond>(symbol(c"broadcast")),
            }
        }
    }

    /// Passes a turn round a ring in which half of the threads use the library's calls, and half the program's.
    fn share_a_ring(&self, run: impl Fn(usize, &(dyn Fn(usize) + Sync))) {
        const THREADS: usize = 8;
        let (mutex, cond, turn) = (Mutex::plain(), Cond::plain(), AtomicUsize::new(0));
        run(THREADS, &|index| {
            let is_due = || turn.load(SeqCst) % THREADS == index;
            for _ in 0..20 {
                if index / 2 % 2 == 0 {
                    mutex.with(|| (cond.wait_until(&mutex, is_due), turn.fetch_add(1, SeqCst), cond.broadcast()));
                    continue;
                }
                (self.lock)(mutex.raw());
                while !is_due() {
                    (self.wait)(cond.raw(), mutex.raw());
                }
                turn.fetch_add(1, SeqCst);
                (self.broadcast)(cond.raw());
                (self.unlock)(mutex.raw());
            }
        });
        assert_eq!(turn.into_inner(), 20 * THREADS);
    }
}

#[test]
fn the_waits_of_a_library_that_is_loaded_in_the_usual_way_park() {
    let library = Library::load(0);
    let on_green_threads = |count, f: &(dyn Fn(usize) + Sync)| {
        thread::scope(|scope| (0..count).for_each(|index| _ = scope.spawn(move || f(index))));
    };
    for builder in both_ticks(1) {
        with_runtime(builder.max_spares(0), |runtime| runtime.run(|| library.share_a_ring(on_green_threads)));
    }
}

#[test]
fn a_deepbind_library_shares_locks_with_the_program() {
    success_of(&mut child_test(|| {
        let library = Library::load(libc::RTLD_DEEPBIND);
        everywhere(|_| library.share_a_ring(|count, f| fan_mixed(count, f)));
    }));
}

#[test]
fn a_deepbind_library_wakes_a_thread_that_parked_before_it_was_loaded() {
    success_of(&mut child_test(|| {
        let (mutex, cond) = (Mutex::plain(), Cond::plain());
        let (waiting, open) = (AtomicBool::new(false), AtomicBool::new(false));
        thread::scope(|scope| {
            scope.spawn(|| mutex.with(|| (waiting.store(true, SeqCst), cond.wait_until(&mutex, || open.load(SeqCst)))));
            while !mutex.with(|| waiting.load(SeqCst)) {
                thread::sleep(MS);
            }
            let library = Library::load(libc::RTLD_DEEPBIND);
            (library.lock)(mutex.raw());
            open.store(true, SeqCst);
            (library.broadcast)(cond.raw());
            (library.unlock)(mutex.raw());
        });
    }));
}

#[test]
fn a_parked_thread_notices_an_unlock_through_a_pointer_to_glibcs_function() {
    // SAFETY: the function has this signature.
    let unlock =
        unsafe { transmute::<*mut c_void, OnMutex>(libc::dlsym(libc::RTLD_NEXT, c"pthread_mutex_unlock".as_ptr())) };
    on_cpus(1, || {
        let mutex = Mutex::plain();
        assert_eq!(mutex.lock(Until::Forever), 0);
        thread::scope(|scope| {
            scope.spawn(|| mutex.with(|| ()));
            thread::sleep(5 * MS);
            assert_eq!(unlock(mutex.raw()), 0);
        });
    });
}

/// glibc finds the caller of `dlopen` by its return address, which our definition must leave alone.
#[test]
fn dlopen_still_searches_the_run_path_of_the_library_that_calls_it() {
    let neighbour = c_library("int answer(void) { return 42; }", &[]);
    let source = format!(
        "#include <dlfcn.h>\n int finds_neighbour(void) {{ return dlopen({:?}, RTLD_NOW) != 0; }}",
        neighbour.file_name().unwrap()
    );
    let path = CString::new(c_library(&source, &["-Wl,-rpath,$ORIGIN"]).to_str().unwrap()).unwrap();
    // SAFETY: neither library has a constructor, and the function has this signature.
    let finds_neighbour = unsafe {
        let function = libc::dlsym(libc::dlopen(path.as_ptr(), libc::RTLD_NOW), c"finds_neighbour".as_ptr());
        transmute::<*mut c_void, extern "C" fn() -> c_int>(function)
    };
    assert_eq!(finds_neighbour(), 1);
}
