//! What a dump says of a thread that is asleep in the kernel, or parked on a descriptor.

use crate::support::*;
use crate::{assert_has, await_state, group_of, isolated, named};
use setpark::Runtime;
use setpark::debug::{self, State};
use setpark::thread::{self, ThreadId};
use std::collections::HashSet;
use std::hint::black_box;
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

#[inline(never)]
fn outer(wait: &dyn Fn()) {
    inner(black_box(wait));
    black_box(());
}

#[inline(never)]
fn inner(wait: &dyn Fn()) {
    wait();
    black_box(());
}

/// The thread's part of a dump in which it is blocked, with every frame.
fn blocked_group(id: ThreadId) -> String {
    let dump = std::iter::repeat_with(|| (await_state(id, State::Blocked), debug::dump()).1)
        .find(|dump| dump.thread(id).unwrap().state == State::Blocked);
    group_of(&format!("{:#}", dump.unwrap()), id)
}

/// Asserts that the backtrace goes through `inner`, straight on to `outer`, and then to `root`.
#[track_caller]
fn assert_whole(group: &str, root: &str) {
    let from_inner: Vec<_> = group.lines().skip_while(|line| !line.contains("blocked::inner")).collect();
    assert!(from_inner.get(1).is_some_and(|line| line.contains("blocked::outer")), "{group}");
    assert!(from_inner.iter().any(|line| line.contains(root)), "{group}");
}

#[test]
fn a_thread_in_a_system_call_is_blocked_and_the_dump_does_not_disturb_it() {
    with_runtime(Runtime::builder().cpus(1), |runtime| {
        let gate = KernelGate::new();
        runtime.run(|| {
            thread::scope(|scope| {
                // Any signal would end this call with an error.
                let sleeper = scope.spawn(|| outer(&|| assert_eq!(gate.poll(None).unwrap(), 1)));
                let group = blocked_group(sleeper.thread().id());
                gate.admit(1);
                assert!(group.starts_with("1 thread blocked, normal priority"), "{group}");
                assert_has(&group, &format!("is in system call {}", libc::SYS_ppoll));
                assert_whole(&group, "call_as_root");
            });
        });
    });
}

/// std is built with frame pointers and libc is not, and the kernel does not tell a sleeper's frame pointer.
#[test]
fn the_backtrace_of_a_blocked_thread_passes_through_libc_and_std() {
    /// Leaves old return addresses where the frames of the blocking call will be.
    #[inline(never)]
    fn litter(depth: usize) {
        (0..depth).for_each(|_| _ = black_box(std::fs::metadata("/").map(|_| litter(depth / 2))));
    }
    with_runtime(Runtime::builder().cpus(1), |runtime| {
        let folder = tempfile::tempdir().unwrap();
        let fifo = folder.path().join("fifo");
        success_of(std::process::Command::new("mkfifo").arg(&fifo));
        runtime.run(|| {
            thread::scope(|scope| {
                let opener = scope.spawn(|| outer(&|| (litter(4), drop(std::fs::File::open(&fifo).unwrap())).1));
                let id = opener.thread().id();
                let group = std::iter::repeat_with(|| blocked_group(id)).find(|group| group.contains("open")).unwrap();
                std::fs::File::create(&fifo).unwrap();
                assert_whole(&group, "call_as_root");
                assert!(!group.contains("litter") && !group.contains("stat"), "{group}");
            });
        });
    });
}

#[test]
fn an_os_thread_in_a_system_call_is_blocked_too() {
    let (gate, (tell, told)) = (KernelGate::new(), std::sync::mpsc::channel());
    std::thread::scope(|scope| {
        scope.spawn(|| (tell.send(thread::current().id()), outer(&|| gate.wait())));
        let group = within_deadline("the dump", || blocked_group(told.recv().unwrap()));
        gate.admit(1);
        assert!(group.starts_with("1 OS thread blocked"), "{group}");
        assert_whole(&group, "__rust_begin_short_backtrace");
    });
}

#[test]
fn a_thread_is_never_shown_with_the_stack_of_another_that_shares_its_worker() {
    isolated(|| {
        with_runtime(lone_cpu(), |runtime| {
            static DONE: AtomicBool = AtomicBool::new(false);
            let gate = KernelGate::new();
            let nap = move || yield_until(|| (gate.poll(Some(MS)), DONE.load(Relaxed)).1);
            let spin = || yield_until(|| (compute(100), DONE.load(Relaxed)).1);
            let ids = runtime.run(|| [thread::spawn(nap), thread::spawn(spin)].map(|thread| thread.thread().id()));
            let mut stacks = [HashSet::new(), HashSet::new()];
            for (count, dump) in (0..).zip(std::iter::repeat_with(debug::dump)) {
                for (thread, stacks) in ids.iter().map(|&id| dump.thread(id).unwrap()).zip(&mut stacks) {
                    stacks.extend((thread.state == State::Blocked).then(|| thread.backtrace().to_vec()));
                }
                if count > 1000 && !stacks[0].is_empty() {
                    break;
                }
            }
            DONE.store(true, Relaxed);
            assert!(stacks[0].is_disjoint(&stacks[1]));
        });
    });
}

#[test]
fn a_parked_reader_is_shown_with_its_descriptor() {
    on_cpus(1, || {
        let listener = setpark::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let (address, listening) = (listener.local_addr().unwrap(), listener.as_raw_fd());
        let client = setpark::net::TcpStream::connect(address).unwrap();
        let (mut server, _) = listener.accept().unwrap();
        let (reading, local) = (client.as_raw_fd(), client.local_addr().unwrap());
        let reader = named("reader").spawn(|| io::read_to_string(client)).unwrap();
        let acceptor = named("acceptor").spawn(move || listener.accept().map(drop)).unwrap();
        let ids = [reader.thread().id(), acceptor.thread().id()];
        let descriptors = ids.map(|id| await_state(id, State::Parked).waits_for.unwrap().descriptor());
        let text = debug::dump().to_string();
        server.write_all(b"x").unwrap();
        drop((server, setpark::net::TcpStream::connect(address)));

        assert_eq!(descriptors, [Some(reading), Some(listening)]);
        let [reader, acceptor] = ids.map(|id| group_of(&text, id));
        assert_has(&reader, &format!("descriptor {reading}\n    bound to {local}, connected to {address}\n"));
        assert_has(&acceptor, &format!("descriptor {listening}\n    bound to {address}\n"));
    });
}

#[test]
#[cfg(feature = "routing")]
fn a_reader_that_is_parked_in_std_is_shown_with_its_pipe() {
    on_cpus(1, || {
        let (pipe, writer) = io::pipe().unwrap();
        let (descriptor, reader) = (pipe.as_raw_fd(), thread::spawn(|| io::read_to_string(pipe)));
        await_state(reader.thread().id(), State::Parked);
        let group = group_of(&debug::dump().to_string(), reader.thread().id());
        drop(writer);
        assert_has(&group, &format!("waits for descriptor {descriptor}, which is \"pipe:["));
    });
}
