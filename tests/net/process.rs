//! What belongs to the whole process: descriptors, wake-ups, signals and `fork`. Each test has a process of its own.

use crate::support::{MS, child_test, success_of, with_runtime};
use crate::{let_others_wait, pair, without_spares};
use setpark::net::{TcpListener, TcpStream, UnixStream};
use setpark::{Runtime, thread};
use std::fs::{self, File};
use std::io::{ErrorKind, IoSlice, Read, Write};
use std::os::fd::{AsRawFd, FromRawFd};

fn count_of(folder: &str) -> usize {
    fs::read_dir(folder).unwrap().count()
}

/// Has `near` wait for a byte from `far`.
fn wait_once(mut near: &TcpStream, mut far: &TcpStream) {
    thread::scope(|scope| {
        scope.spawn(|| near.read_exact(&mut [0]).unwrap());
        let_others_wait();
        far.write_all(b"x").unwrap();
    });
}

#[test]
fn a_runtime_has_descriptors_only_from_its_first_socket_until_it_ends() {
    success_of(&mut child_test(|| {
        let before = count_of("/proc/self/fd");
        for _ in 0..5 {
            without_spares(|| {
                assert_eq!(count_of("/proc/self/fd"), before);
                let (near, far) = pair();
                wait_once(&near, &far);
                assert_eq!(count_of("/proc/self/fd"), before + 4);
            });
            while count_of("/proc/self/fd") != before {
                thread::sleep(MS);
            }
        }
    }));
}

#[test]
fn a_runtime_that_waits_for_sockets_makes_no_wake_ups() {
    /// The switches and the CPU time of each of the runtime's kernel threads.
    fn activity() -> Vec<String> {
        let tasks = fs::read_dir("/proc/self/task").unwrap().map(|task| task.unwrap().path());
        let read = |path| fs::read_to_string(path).unwrap_or_default();
        let ours = tasks.filter(|task| read(task.join("comm")).starts_with("setpark"));
        let states = ours.map(|task| read(task.join("status")) + &read(task.join("schedstat")));
        let telling = |line: &&str| line.contains("ctxt_switches") || line.starts_with("State") || !line.contains(':');
        states.map(|state| state.lines().filter(telling).collect()).collect()
    }
    success_of(&mut child_test(|| {
        with_runtime(Runtime::builder().cpus(2), |runtime| {
            let (mut near, far) = pair();
            let reader = runtime.run(|| thread::spawn(move || near.read(&mut [0]).unwrap()));
            loop {
                let before = activity();
                thread::sleep(300 * MS);
                if before.len() >= 4 && before == activity() && before.iter().all(|task| task.contains("sleeping")) {
                    break;
                }
            }
            drop(far);
            assert_eq!(reader.join().unwrap(), 0);
        });
    }));
}

#[test]
fn sockets_park_even_when_there_is_no_descriptor_for_the_poller() {
    success_of(&mut child_test(|| {
        let (listener, (near, far)) = (TcpListener::bind("127.0.0.1:0").unwrap(), pair());
        let (address, limit) = (listener.local_addr().unwrap(), libc::rlimit { rlim_cur: 64, rlim_max: 64 });
        let client = TcpStream::connect(address).unwrap();
        // SAFETY: `limit` outlives the call.
        assert_eq!(unsafe { libc::setrlimit(libc::RLIMIT_NOFILE, &limit) }, 0);
        without_spares(|| {
            let mut hoard: Vec<_> = std::iter::from_fn(|| File::open("/dev/null").ok()).collect();
            for error in [listener.accept().err(), TcpStream::connect(address).err(), near.try_clone().err()] {
                assert_eq!(error.unwrap().raw_os_error(), Some(libc::EMFILE));
            }
            wait_once(&near, &far);
            // The poller needs two, and must give back the first.
            hoard.pop();
            wait_once(&near, &far);
            let (server, peer) = listener.accept().unwrap();
            assert_eq!(peer, client.local_addr().unwrap());
            hoard.clear();
            wait_once(&server, &client);
        });
    }));
}

#[test]
fn a_high_descriptor_number_works() {
    without_spares(|| {
        let (near, far) = pair();
        // SAFETY: the call takes no pointer, and the new descriptor is ours.
        let high = unsafe { TcpStream::from_raw_fd(libc::fcntl(near.as_raw_fd(), libc::F_DUPFD_CLOEXEC, 1000)) };
        wait_once(&high, &far);
    });
}

#[test]
fn the_child_of_a_fork_uses_and_closes_a_socket_without_disturbing_the_parent() {
    success_of(&mut child_test(|| {
        without_spares(|| {
            let (mut near, mut far) = pair();
            wait_once(&near, &far);
            // SAFETY: the child makes only system calls, and ends without returning.
            unsafe {
                let child = libc::fork();
                if child == 0 {
                    let echoed = near.read_exact(&mut [0]).and_then(|()| near.write_all(b"y"));
                    drop(near);
                    libc::_exit(echoed.is_err().into());
                }
                let_others_wait();
                far.write_all(b"x").and_then(|()| far.read_exact(&mut [0])).unwrap();
                let mut status = -1;
                assert_eq!((libc::waitpid(child, &mut status, 0), status), (child, 0));
            }
            wait_once(&near, &far);
        });
    }));
}

#[test]
fn a_write_to_a_closed_socket_raises_no_signal() {
    success_of(&mut child_test(|| {
        // SAFETY: the default action needs no handler.
        unsafe { libc::signal(libc::SIGPIPE, libc::SIG_DFL) };
        without_spares(|| {
            let (mut near, _) = UnixStream::pair().unwrap();
            assert_eq!(near.write(b"x").unwrap_err().kind(), ErrorKind::BrokenPipe);
            assert_eq!(near.write_vectored(&[IoSlice::new(b"x"); 2]).unwrap_err().kind(), ErrorKind::BrokenPipe);
        });
    }));
}

#[test]
fn sockets_work_when_each_thread_has_an_os_thread() {
    let scenario = || {
        with_runtime(Runtime::builder(), |runtime| {
            runtime.run(|| {
                let (near, far) = pair();
                wait_once(&near, &far);
            });
            assert_eq!(runtime.metrics().switches, 0);
        });
    };
    success_of(child_test(scenario).env("SETPARK_THREADS", "os"));
}

#[test]
fn the_pollers_descriptors_leave_the_low_numbers_to_the_program() {
    success_of(&mut child_test(|| {
        let (near, far) = pair();
        without_spares(|| {
            let lowest = || File::open("/dev/null").unwrap().as_raw_fd();
            let before = lowest();
            wait_once(&near, &far);
            assert_eq!(lowest(), before);
        });
    }));
}
