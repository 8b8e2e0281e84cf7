//! loom models of the waits for descriptors: a slot's waiters, their turns, and the CPU that watches the epoll set.
//!
//! A lost wake-up shows as a deadlock.

use crate::policy::Cause;
use crate::sched;
use crate::sched::idle::{Idlers, Urgency};
use crate::sched::modelled::{check, spawn_green, turn_green};
use crate::sys::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use crate::sys::atomic::{AtomicBool, AtomicU32};
use crate::sys::{Direction, Instant};
use crate::task::{Masked, Rank, SpinLock, TaskList};
use crate::wait::descriptor::slot::Slot;
use crate::wait::descriptor::turn::{Subject, Turns};
use loom::thread;
use std::rc::Rc;

/// A socket with datagrams in it, and its slot.
struct Socket {
    slot: Slot,
    datagrams: AtomicU32,
}

impl Socket {
    fn new() -> Rc<Self> {
        Rc::new(Self { slot: Slot::default(), datagrams: AtomicU32::new(0) })
    }

    /// One round of a receiver's loop. True if it got a datagram.
    fn try_then_wait(&self, deadline: Instant) -> bool {
        let seen = self.slot.edges(Direction::Read);
        // Relaxed, so that only the slot's orderings stand between a counted edge and a stale "would block".
        let received = self.datagrams.fetch_update(Relaxed, Relaxed, |count| count.checked_sub(1)).is_ok();
        if !received {
            let _ = self.slot.wait(Direction::Read, seen, deadline, false);
        }
        received
    }

    fn receive(&self) {
        while !self.try_then_wait(Instant::NEVER) {}
    }

    /// Plays the kernel and the poller: `count` datagrams arrive, and make one edge.
    fn deliver(&self, count: u32) {
        self.datagrams.fetch_add(count, Relaxed);
        let (masked, mut woken) = (Masked::new(), TaskList::new());
        self.slot.fire(&masked, &[Direction::Read], &mut woken);
        while let Some(thread) = woken.pop_front() {
            sched::ready(&masked, thread, Cause::Notified);
        }
    }

    fn spawn_receiver(self: &Rc<Self>) -> thread::JoinHandle<()> {
        let socket = self.clone();
        spawn_green(move || socket.receive())
    }
}

#[test]
fn an_edge_is_never_lost_nor_a_stale_one_mistaken_for_it() {
    check(4, || {
        let socket = Socket::new();
        let receiver = socket.spawn_receiver();
        socket.deliver(0);
        socket.deliver(1);
        receiver.join().unwrap();
    });
}

#[test]
fn one_edge_serves_two_receivers() {
    check(2, || {
        let socket = Socket::new();
        let receivers = [socket.spawn_receiver(), socket.spawn_receiver()];
        socket.deliver(2);
        receivers.into_iter().for_each(|receiver| receiver.join().unwrap());
    });
}

#[test]
fn a_timeout_that_races_an_edge_leaves_the_slot_usable() {
    check(4, || {
        let socket = Socket::new();
        let poller = thread::spawn({
            let socket = socket.clone();
            move || socket.deliver(1)
        });
        turn_green();
        if !socket.try_then_wait(Instant(1)) {
            socket.receive();
        }
        poller.join().unwrap();
    });
}

/// Threads that take turns at one socket, as in `Call::in_turn`.
struct Crowd {
    turns: Turns,
    socket: Rc<Socket>,
}

impl Crowd {
    fn new() -> Rc<Self> {
        Rc::new(Self { turns: Turns::new(), socket: Socket::new() })
    }

    /// Receives one datagram, unless the turn does not come by `deadline`. True if it did.
    fn spawn_receiver(self: &Rc<Self>, deadline: Instant) -> thread::JoinHandle<bool> {
        let crowd = self.clone();
        spawn_green(move || crowd.turns.take((Subject::Peer(0), 0), deadline, false, || crowd.socket.receive()).is_ok())
    }
}

#[test]
fn one_edge_serves_all_who_take_turns() {
    check(2, || {
        let crowd = Crowd::new();
        let receivers = [(); 2].map(|()| crowd.spawn_receiver(Instant::NEVER));
        crowd.socket.deliver(2);
        assert_eq!(receivers.map(|receiver| receiver.join().unwrap()), [true; 2]);
    });
}

#[test]
fn a_thread_that_gives_up_on_its_turn_strands_nobody() {
    check(2, || {
        let crowd = Crowd::new();
        crowd.socket.deliver(2);
        turn_green();
        let spawn = || [Instant(1), Instant::NEVER].map(|deadline| crowd.spawn_receiver(deadline));
        let [hasty, patient] = crowd.turns.take((Subject::Peer(0), 0), Instant::NEVER, false, spawn).unwrap();
        hasty.join().unwrap();
        assert!(patient.join().unwrap());
    });
}

#[test]
fn a_thread_that_polls_two_descriptors_misses_neither() {
    for ready in 0..2 {
        check(3, move || {
            let sockets = [Socket::new(), Socket::new()];
            let poller = thread::spawn({
                let socket = sockets[ready].clone();
                move || socket.deliver(1)
            });
            turn_green();
            let edges = || sockets.each_ref().map(|socket| socket.slot.edges(Direction::Read));
            loop {
                let seen = edges();
                if sockets[ready].datagrams.load(Relaxed) != 0 {
                    break;
                }
                let slots = sockets.each_ref().map(|socket| (&socket.slot, Direction::Read));
                Slot::wait_for_any(&slots, || edges() != seen, Instant::NEVER);
            }
            poller.join().unwrap();
        });
    }
}

/// CPUs that idle as `Worker::idle` does.
struct Machine {
    idlers: Idlers,
    /// Stands for the run queues: how many threads wait.
    queued: SpinLock<u32>,
    /// Stands for the timers, whose guard a CPU takes on its way to bed.
    timers: SpinLock<()>,
    stopping: AtomicBool,
    cpus: usize,
}

impl Machine {
    fn new(cpus: usize) -> Rc<Self> {
        let (queued, timers, stopping) =
            (SpinLock::new(Rank::Scheduler, 0), SpinLock::new(Rank::Scheduler, ()), AtomicBool::new(false));
        Rc::new(Self { idlers: Idlers::new(cpus), queued, timers, stopping, cpus })
    }

    /// Idles until this CPU finds an event or a thread, and then stops the others. False if it was stopped itself.
    fn idle(&self, cpu: usize) -> bool {
        let (masked, epoll) = (Masked::new(), &self.idlers.epoll);
        let has_work = || self.queued.with(&masked, |queued| *queued != 0);
        let deadline =
            || self.timers.with(&masked, |()| if self.stopping.load(Acquire) { Instant(0) } else { Instant::NEVER });
        self.idlers.start_searching();
        while !self.stopping.load(Acquire) {
            if (epoll.is_open() && epoll.collect()) || self.queued.with(&masked, std::mem::take) != 0 {
                self.stopping.swap(true, AcqRel);
                self.wake_all();
                return true;
            }
            self.idlers.rest(cpu, None, has_work, deadline);
        }
        false
    }

    fn spawn_cpu(self: &Rc<Self>, cpu: usize) -> thread::JoinHandle<bool> {
        let machine = self.clone();
        thread::spawn(move || machine.idle(cpu))
    }

    /// As the poller does when it opens, and the monitor when it stops.
    fn wake_all(&self) {
        for cpu in 0..self.cpus {
            self.timers.with(&Masked::new(), |()| ());
            self.idlers.wake(cpu);
        }
    }
}

#[test]
fn a_new_thread_wakes_the_cpu_that_watches() {
    check(4, || {
        let machine = Machine::new(1);
        machine.idlers.epoll.open();
        let cpu = machine.spawn_cpu(0);
        // A needless wake first, which may leave the doorbell ringing.
        machine.idlers.wake(0);
        machine.queued.with(&Masked::new(), |queued| *queued += 1);
        machine.idlers.notify(0, Urgency::High);
        assert!(cpu.join().unwrap());
    });
}

#[test]
fn a_set_that_opens_as_the_cpu_goes_to_bed_is_watched() {
    check(4, || {
        let machine = Machine::new(1);
        let cpu = machine.spawn_cpu(0);
        machine.idlers.epoll.open();
        machine.wake_all();
        machine.idlers.epoll.raise();
        assert!(cpu.join().unwrap());
    });
}

#[test]
fn one_of_two_idle_cpus_takes_an_event_though_the_watch_changes_hands() {
    check(2, || {
        let machine = Machine::new(2);
        machine.idlers.epoll.open();
        let cpus = [machine.spawn_cpu(0), machine.spawn_cpu(1)];
        machine.idlers.wake(0);
        machine.idlers.epoll.raise();
        let [first, second] = cpus.map(|cpu| cpu.join().unwrap());
        assert_ne!(first, second);
    });
}
