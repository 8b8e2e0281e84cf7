//! Go's runtime, in a shared library, uses SIGURG itself and runs its code on stacks too small for a signal's frame.

use setpark_neighbours::{on_100_threads, start_setpark_if_first};
use std::{env, ffi::CString, mem::transmute};

#[test]
fn each_call_gets_its_own_answer() {
    let setpark_is_first = start_setpark_if_first();
    let path = CString::new(env::var("GO_LIBRARY").expect("scripts/neighbours builds the library")).unwrap();
    // SAFETY: the library is `go/main.go`, whose function has this signature.
    let work = unsafe {
        let library = libc::dlopen(path.as_ptr(), libc::RTLD_NOW);
        assert!(!library.is_null());
        transmute::<*mut libc::c_void, extern "C" fn(i64) -> i64>(libc::dlsym(library, c"Work".as_ptr()))
    };
    let preemptions = on_100_threads(|| {
        for count in 1000..1003 {
            assert_eq!(work(count), count * (count - 1));
            // Ticks find the thread in Rust too, and move it to another worker between calls.
            (0..20_000).for_each(|step| _ = std::hint::black_box(step));
        }
    });
    println!("{preemptions} preemptions");
    // Loaded second, Go takes the tick's signal for itself, and only spares keep the threads running.
    assert!(setpark_is_first || preemptions != 0);
}
