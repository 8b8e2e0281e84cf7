//! The routed functions as C libraries and the environment see them.

use crate::descriptors::ended_by;
use crate::support::*;
use setpark::{Runtime, thread};
use std::ffi::{CStr, CString};
use std::io::{self, ErrorKind, Write};
use std::os::{fd::AsRawFd, unix::net::UnixStream};
use std::{fs::File, mem::transmute, process::Command};

const LIBRARY: &str = r#"
#include <poll.h>
#include <pthread.h>
#include <sys/socket.h>
#include <time.h>
#include <unistd.h>

static volatile int one = 1;

int fortified(int which, int fd) {
    char room[8];
    struct pollfd request[1] = {{fd, POLLIN, 0}};
    return which == 0 ? read(fd, room, one) : which == 1 ? recv(fd, room, one, 0) : poll(request, one, -1);
}

static int waited_on;
static void *waiter(void *which) {
    if ((long)which == 3) nanosleep(&(struct timespec){1000, 0}, 0); else fortified((long)which, waited_on);
    return 0;
}

int cancels(int which, int fd) {
    pthread_t thread;
    void *result = 0;
    waited_on = fd;
    return !pthread_create(&thread, 0, waiter, (void *)(long)which) && !usleep(5000) && !pthread_cancel(thread)
        && !pthread_join(thread, &result) && result == PTHREAD_CANCELED;
}

/* It runs before the program's own constructors if the library is preloaded. */
__attribute__((constructor)) static void early(void) {
    int ends[2];
    char byte;
    if (pipe(ends) || write(ends[1], "x", 1) != 1 || read(ends[0], &byte, 1) != 1 || close(ends[0]) || close(ends[1]))
        _exit(9);
}
"#;
const FLAGS: [&str; 3] = ["-O2", "-D_FORTIFY_SOURCE=2", "-pthread"];

fn function(name: &CStr) -> extern "C" fn(i32, i32) -> i32 {
    let path = CString::new(c_library(LIBRARY, &FLAGS).to_str().unwrap()).unwrap();
    // SAFETY: both of the library's functions have this type.
    unsafe { transmute(libc::dlsym(libc::dlopen(path.as_ptr(), libc::RTLD_NOW), name.as_ptr())) }
}

#[test]
fn the_fortified_calls_of_a_c_library_park() {
    let fortified = function(c"fortified");
    for which in 0..3 {
        let (near, mut far) = UnixStream::pair().unwrap();
        assert_eq!(in_order(|| ended_by(|| fortified(which, near.as_raw_fd()), || far.write_all(b"x").unwrap())), 1);
    }
}

#[test]
fn libcs_own_threads_can_be_cancelled_before_and_after_a_runtime_starts() {
    let mut child = child_test(|| {
        let (cancels, (near, _far)) = (function(c"cancels"), UnixStream::pair().unwrap());
        for _ in 0..2 {
            assert_eq!([0, 1, 2, 3].map(|which| cancels(which, near.as_raw_fd())), [1; 4]);
            setpark::run(|| ());
        }
    });
    success_of(child.env("LD_PRELOAD", c_library(LIBRARY, &FLAGS)));
}

/// This program links, though routing defines the same function.
#[unsafe(no_mangle)]
extern "C" fn syncfs(_: i32) -> i32 {
    77
}

#[test]
fn a_programs_own_definition_wins() {
    // SAFETY: the call takes no pointer.
    assert_eq!(in_order(|| unsafe { libc::syncfs(-1) }), 77);
}

#[test]
fn a_family_that_is_turned_off_waits_in_the_kernel() {
    let mut child = child_test(|| {
        in_order(|| {
            let (other, (near, _far)) = (thread::spawn(|| ()), UnixStream::pair().unwrap());
            near.set_read_timeout(Some(MS)).unwrap();
            assert_eq!(io::read_to_string(near).unwrap_err().kind(), ErrorKind::WouldBlock);
            std::thread::sleep(MS);
            assert!(!other.is_finished());
        });
    });
    success_of(child.env("SETPARK_ROUTING_OFF", "Descriptors, sleeps"));
}

#[test]
fn an_unknown_family_is_an_error() {
    let mut child = child_test(|| {
        let error = Runtime::builder().build().unwrap_err();
        assert_eq!(error.kind(), ErrorKind::InvalidInput);
        assert_mentions(&error.to_string(), &["SETPARK_ROUTING_OFF", "sockets", "descriptors"]);
    });
    success_of(child.env("SETPARK_ROUTING_OFF", "sockets"));
}

#[test]
fn calls_that_block_for_long_keep_their_results() {
    everywhere(|_| {
        let file = tempfile::NamedTempFile::new().unwrap();
        let [holder, waiter] = [(); 2].map(|()| File::open(file.path()).unwrap());
        holder.lock().unwrap();
        thread::scope(|scope| {
            let waiting = scope.spawn(|| waiter.lock());
            thread::sleep(5 * MS);
            assert!(!waiting.is_finished());
            holder.unlock().unwrap();
            waiting.join().unwrap().unwrap();
        });
        file.as_file().sync_all().unwrap();
        // SAFETY: the call takes no pointer.
        assert_eq!((unsafe { libc::fsync(-1) }, errno()), (-1, libc::EBADF));
        assert_eq!(Command::new("false").status().unwrap().code(), Some(1));
    });
}
