//! SQLite, which guards a shared connection with a recursive pthread mutex and sleeps while a file is locked.

use crate::{check, on_few_kernel_threads, support::*};
use rusqlite::{Connection, OpenFlags, ffi};
use setpark::thread;
use std::ptr::null_mut;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// Sleeps until `count` has reached `all`, and then long enough for the last thread to begin its wait.
fn await_count(count: &AtomicUsize, all: usize) {
    while count.load(Relaxed) < all {
        thread::sleep(MS);
    }
    thread::sleep(300 * MS);
}

#[test]
fn threads_park_on_the_mutex_of_a_shared_connection() {
    const THREADS: usize = 600;
    check(&mut on_few_kernel_threads(|| {
        let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_FULL_MUTEX;
        let (shared, started) = (Connection::open_in_memory_with_flags(flags).unwrap(), AtomicUsize::new(0));
        shared.execute_batch("CREATE TABLE tally AS SELECT 0 AS n").unwrap();
        // SAFETY: the connection is in serialised mode and outlives the threads, and the statement ends in a NUL.
        unsafe {
            let (handle, mutex) = (shared.handle() as usize, ffi::sqlite3_db_mutex(shared.handle()));
            let add = || {
                started.fetch_add(1, Relaxed);
                let add = c"UPDATE tally SET n = n + 1".as_ptr();
                assert_eq!(ffi::sqlite3_exec(handle as _, add, None, null_mut(), null_mut()), ffi::SQLITE_OK);
            };
            ffi::sqlite3_mutex_enter(mutex);
            thread::scope(|scope| {
                (0..THREADS).for_each(|_| _ = scope.spawn(add));
                await_count(&started, THREADS);
                ffi::sqlite3_mutex_leave(mutex);
            });
        }
        assert_eq!(shared.query_row("SELECT n FROM tally", [], |row| row.get(0)), Ok(THREADS));
    }));
}

#[test]
fn readers_park_while_a_writer_has_the_file() {
    const THREADS: usize = 100;
    check(&mut on_few_kernel_threads(|| {
        let (file, started) = (tempfile::NamedTempFile::new().unwrap(), AtomicUsize::new(0));
        let writer = Connection::open(file.path()).unwrap();
        writer.execute_batch("PRAGMA synchronous = OFF; BEGIN EXCLUSIVE; CREATE TABLE t AS SELECT 7 AS n").unwrap();
        let read = || {
            let reader = Connection::open(file.path()).unwrap();
            reader.busy_timeout(DEADLINE).unwrap();
            started.fetch_add(1, Relaxed);
            assert_eq!(reader.query_row("SELECT n FROM t", [], |row| row.get(0)), Ok(7));
        };
        thread::scope(|scope| {
            (0..THREADS).for_each(|_| _ = scope.spawn(read));
            await_count(&started, THREADS);
            writer.execute_batch("COMMIT").unwrap();
        });
    }));
}
