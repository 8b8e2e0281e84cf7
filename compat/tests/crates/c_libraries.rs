//! SQLite, which has locks of its own, and stacker, which moves a thread to another stack.

use crate::support::*;
use rusqlite::{Connection, ffi};
use setpark::thread;
use std::{hint::black_box, ptr};

#[test]
fn sqlite_connections_share_the_librarys_global_locks() {
    const SUM: &str =
        "WITH RECURSIVE n(i) AS (VALUES(1) UNION SELECT i + 1 FROM n WHERE i < 1000) SELECT sum(i) + ? FROM n";
    everywhere(|_| {
        let sum = |index| Connection::open_in_memory().unwrap().query_row(SUM, [index], |row| row.get::<_, usize>(0));
        assert!(in_threads(16, sum).into_iter().map(Result::unwrap).eq(500_500..500_516));
    });
}

#[test]
fn sqlite_serialises_threads_that_share_one_connection() {
    // Each call of the function, under the connection's recursive mutex, gives up the CPU.
    extern "C" fn pause(_: *mut ffi::sqlite3_context, _: i32, _: *mut *mut ffi::sqlite3_value) {
        thread::yield_now();
    }
    everywhere(|_| {
        let shared = Connection::open_in_memory_with_flags(
            rusqlite::OpenFlags::SQLITE_OPEN_READ_WRITE | rusqlite::OpenFlags::SQLITE_OPEN_FULL_MUTEX,
        );
        let shared = shared.unwrap();
        shared.execute_batch("CREATE TABLE tally AS SELECT 0 AS n").unwrap();
        // SAFETY: the connection is in serialised mode and outlives the threads, and the strings end in NULs.
        unsafe {
            let (handle, null) = (shared.handle(), ptr::null_mut());
            ffi::sqlite3_create_function_v2(handle, c"pause".as_ptr(), 0, 1, null, Some(pause), None, None, None);
            let (handle, add) = (handle as usize, c"UPDATE tally SET n = n + coalesce(pause(), 1)");
            let add = || ffi::sqlite3_exec(handle as _, add.as_ptr(), None, ptr::null_mut(), ptr::null_mut());
            in_threads(12, |_| (0..20).for_each(|_| assert_eq!(add(), ffi::SQLITE_OK)));
        }
        assert_eq!(shared.query_row("SELECT n FROM tally", [], |row| row.get(0)), Ok(240));
    });
}

#[test]
fn stacker_grows_a_green_threads_stack() {
    fn descend(depth: usize) -> usize {
        stacker::maybe_grow(32 << 10, 1 << 20, || {
            let frame = black_box([1u8; 1000]);
            thread::yield_now();
            if depth == 0 { 0 } else { descend(depth - 1) + usize::from(black_box(&frame)[0]) }
        })
    }
    everywhere(|_| {
        let depths = in_threads(4, |_| {
            let left = stacker::remaining_stack();
            assert_eq!(left.is_some_and(|left| (1 << 20..3 << 20).contains(&left)), cfg!(feature = "routing"));
            descend(4000)
        });
        assert_eq!(depths, [4000; 4]);
    });
}
