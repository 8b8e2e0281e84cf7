//! loom models of the poller's two wake-up protocols: a descriptor's waiters, and the CPU that watches the set.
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
use loom::thread;
use std::rc::Rc;

/// A socket with datagrams in it, and its slot.
struct Socket {
    slot: Slot,
    datagrams: AtomicU32,
}

impl Socket {
    fn new() -> Rc<Self> {
        Rc::new(Self { slot: Slot::new(), datagrams: AtomicU32::new(0) })
    }

    /// One round of a receiver's loop. True if it got a datagram.
    fn try_then_wait(&self, deadline: Instant) -> bool {
        let seen = self.slot.edges(Direction::Read);
        // Relaxed, so that only the slot's orderings stand between a counted edge and a stale "would block".
        let received = self.datagrams.fetch_update(Relaxed, Relaxed, |count| count.checked_sub(1)).is_ok();
        if !received {
            self.slot.wait(&mut Masked::new(), Direction::Read, seen, deadline);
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
