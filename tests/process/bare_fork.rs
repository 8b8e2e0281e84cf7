//! Children that `pthread_atfork` does not hear of. Each has a copy of its parent's run queue.

use crate::support::*;
use setpark::{Runtime, thread};
use std::io::{Read, Write};
use std::time::Duration;

#[test]
fn the_child_of_a_bare_fork_runs_none_of_its_parents_threads() {
    let waits: [fn(); 5] = [
        || std::thread::sleep(MS),
        std::thread::yield_now,
        || thread::sleep(MS),
        thread::yield_now,
        || {
            let _mask = setpark::interrupt::disable();
            thread::yield_now();
        },
    ];
    let count_runs = |wait: fn()| {
        let (mut reader, mut writer) = std::io::pipe().unwrap();
        let queued = thread::spawn(move || writer.write_all(b"x").unwrap());
        // SAFETY: the child only waits and exits.
        unsafe {
            match libc::syscall(libc::SYS_fork) as i32 {
                0 => {
                    wait();
                    libc::_exit(0)
                }
                child => assert_eq!(libc::waitpid(child, std::ptr::null_mut(), 0), child),
            }
        }
        queued.join().unwrap();
        reader.read_to_end(&mut Vec::new()).unwrap()
    };
    success_of(&mut child_test(|| {
        let builder = Runtime::builder().cpus(1).time_slice(Duration::from_secs(60)).max_spares(0);
        assert_eq!(with_runtime(builder, |runtime| runtime.run(|| waits.map(count_runs))), [1; 5]);
    }));
}
