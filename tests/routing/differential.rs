//! Random sequences of calls on a connected pair of descriptors give the same results, bytes and `errno` on green
//! threads as on OS threads. `DIFFERENTIAL_SEEDS` asks for more than the default.
//!
//! No result may depend on timing. So a call that could wait for ever runs beside a second thread that ends it, and
//! gives the same result whichever of the two comes first.

use crate::dice::Dice;
use crate::support::*;
use libc::{c_int, iovec};
use std::fs::File;
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::{env, io, mem, ptr};

const STEPS: usize = 30;
/// More than a pipe or a Unix socket holds.
const LARGE: usize = 250_000;
/// What `errno` holds before each call, so that a call that succeeds can be seen to leave it alone.
const UNTOUCHED: c_int = 4321;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Kind {
    Unix(c_int),
    Tcp,
    Udp,
    Pipe,
    NamedPipe,
}

const KINDS: [Kind; 7] = {
    use {Kind::*, libc::*};
    [Unix(SOCK_STREAM), Unix(SOCK_DGRAM), Unix(SOCK_SEQPACKET), Tcp, Udp, Pipe, NamedPipe]
};

impl Kind {
    fn is_pipe(self) -> bool {
        matches!(self, Self::Pipe | Self::NamedPipe)
    }

    /// Two connected ends. Of a pipe's, the first reads.
    fn open(self) -> [OwnedFd; 2] {
        match self {
            Self::Unix(kind) => {
                let mut ends = [0; 2];
                // SAFETY: there is room for two descriptors, which are then ours.
                unsafe {
                    assert_eq!(libc::socketpair(libc::AF_UNIX, kind | libc::SOCK_CLOEXEC, 0, ends.as_mut_ptr()), 0);
                    ends.map(|fd| OwnedFd::from_raw_fd(fd))
                }
            }
            Self::Tcp => {
                let listener = TcpListener::bind("127.0.0.1:0").unwrap();
                let ends = [TcpStream::connect(listener.local_addr().unwrap()).unwrap(), listener.accept().unwrap().0];
                ends.map(|end| end.set_nodelay(true).map(|()| end.into()).unwrap())
            }
            Self::Udp => {
                let ends = [(); 2].map(|()| UdpSocket::bind("127.0.0.1:0").unwrap());
                (0..2).for_each(|end| ends[end].connect(ends[1 - end].local_addr().unwrap()).unwrap());
                ends.map(OwnedFd::from)
            }
            Self::Pipe => io::pipe().map(|(reader, writer)| [reader.into(), writer.into()]).unwrap(),
            Self::NamedPipe => {
                let folder = tempfile::tempdir().unwrap();
                let path = folder.path().join("fifo");
                let name = std::ffi::CString::new(path.to_str().unwrap()).unwrap();
                // SAFETY: the name ends in a NUL.
                assert_eq!(unsafe { libc::mkfifo(name.as_ptr(), 0o600) }, 0);
                // With this open, neither of the others waits for its peer.
                let _both = File::options().read(true).write(true).open(&path).unwrap();
                [File::open(&path).unwrap().into(), File::options().write(true).open(&path).unwrap().into()]
            }
        }
    }
}

/// A call's result, and `errno` after it.
fn outcome(call: impl FnOnce() -> isize) -> (isize, c_int) {
    // SAFETY: `errno` is the caller's own.
    unsafe { *libc::__errno_location() = UNTOUCHED };
    (call(), errno())
}

fn halves(bytes: *const u8, length: usize) -> [iovec; 3] {
    let part = |start: usize, end: usize| iovec { iov_base: bytes.wrapping_add(start) as _, iov_len: end - start };
    [part(0, length / 2), part(length / 2, length / 2), part(length / 2, length)]
}

fn message(parts: &mut [iovec; 3]) -> libc::msghdr {
    // SAFETY: all zeroes is an empty message.
    libc::msghdr { msg_iov: parts.as_mut_ptr(), msg_iovlen: 3, ..unsafe { mem::zeroed() } }
}

/// Reads by the function that `function` picks. The first two take no flags.
fn receive(fd: RawFd, function: usize, length: usize, flags: c_int) -> String {
    let mut room = vec![0u8; length];
    let (start, mut parts) = (room.as_mut_ptr().cast(), halves(room.as_mut_ptr(), length));
    // SAFETY: the buffers are writable, and outlive the call.
    let outcome = outcome(|| unsafe {
        match function {
            0 => libc::read(fd, start, length),
            1 => libc::readv(fd, parts.as_ptr(), 3),
            2 => libc::recv(fd, start, length, flags),
            3 => libc::recvfrom(fd, start, length, flags, ptr::null_mut(), ptr::null_mut()),
            _ => libc::recvmsg(fd, &mut message(&mut parts), flags),
        }
    });
    format!(
        "receive {function} of {length} with {flags:#x}: {outcome:?}, bytes {:x}",
        checksum(0, &room[..outcome.0.max(0) as usize])
    )
}

fn send(fd: RawFd, function: usize, length: usize, flags: c_int) -> (isize, c_int) {
    let bytes: Vec<u8> = (0..=250).collect::<Vec<u8>>().repeat(length / 251 + 1);
    let (start, mut parts) = (bytes.as_ptr().cast(), halves(bytes.as_ptr(), length));
    // SAFETY: the buffers outlive the call.
    outcome(|| unsafe {
        match function {
            0 => libc::write(fd, start, length),
            1 => libc::writev(fd, parts.as_ptr(), 3),
            2 => libc::send(fd, start, length, flags),
            3 => libc::sendto(fd, start, length, flags, ptr::null(), 0),
            _ => libc::sendmsg(fd, &message(&mut parts), flags),
        }
    })
}

fn checksum(sum: u32, bytes: &[u8]) -> u32 {
    bytes.iter().fold(sum, |sum, &byte| sum.wrapping_mul(31).wrapping_add(byte.into()))
}

fn poll(fd: RawFd, events: i16, milliseconds: c_int) -> ((isize, c_int), i16) {
    let mut request = libc::pollfd { fd, events, revents: 0 };
    // SAFETY: there is one request.
    (outcome(|| unsafe { libc::poll(&mut request, 1, milliseconds) as isize }), request.revents)
}

/// Asks whether `fd` can be read or is in trouble.
fn select(fd: RawFd, mut time: Option<libc::timeval>) -> String {
    // SAFETY: all zeroes is an empty set, and everything outlives the calls.
    unsafe {
        let (mut read, mut except) = (mem::zeroed(), mem::zeroed());
        [&raw mut read, &raw mut except].into_iter().for_each(|set| libc::FD_SET(fd, set));
        let limit = time.as_mut().map_or(ptr::null_mut(), ptr::from_mut);
        let outcome = outcome(|| libc::select(fd + 1, &mut read, ptr::null_mut(), &mut except, limit) as isize);
        let left = time.filter(|_| outcome.0 == 0).map(|time| time.tv_usec);
        format!("select: {outcome:?} {} {} {left:?}", libc::FD_ISSET(fd, &read), libc::FD_ISSET(fd, &except))
    }
}

/// Runs the first closure in a new thread, and the second once that has probably begun to wait.
type Beside = fn(&(dyn Fn() -> String + Sync), &dyn Fn() -> String) -> String;

macro_rules! beside {
    ($scope:path) => {
        |waits, ends| {
            $scope(|scope| {
                let waiter = scope.spawn(waits);
                std::thread::sleep(MS / 2);
                let ended = ends();
                format!("{}, beside {ended}", waiter.join().unwrap())
            })
        }
    };
}

struct Game {
    kind: Kind,
    dice: Dice,
    beside: Beside,
    ends: [Option<OwnedFd>; 2],
    nonblocking: [bool; 2],
    timed: [bool; 2],
    /// Whether an end has been shut down or closed.
    damaged: bool,
}

impl Game {
    fn play(kind: Kind, seed: u64, beside: Beside) -> Vec<String> {
        let (ends, dice) = (kind.open().map(Some), Dice(seed));
        let mut game = Self { kind, dice, beside, ends, nonblocking: [false; 2], timed: [false; 2], damaged: false };
        (0..STEPS).map(|step| game.step(step)).collect()
    }

    fn fd(&self, end: usize) -> Option<RawFd> {
        self.ends[end].as_ref().map(AsRawFd::as_raw_fd)
    }

    fn step(&mut self, step: usize) -> String {
        let end = self.dice.below(2);
        let Some(fd) = self.fd(end) else { return "closed".into() };
        match self.dice.below(if step < STEPS / 2 { 14 } else { 16 }) {
            0..=4 => self.receive(end, fd),
            5..=8 => self.send(end, fd),
            9 => {
                let events = self.dice.pick(&[libc::POLLIN, libc::POLLOUT, libc::POLLIN | libc::POLLRDHUP, 0]);
                format!("poll for {events}: {:?}", poll(fd, events, 1))
            }
            10 => select(fd, Some(libc::timeval { tv_sec: 0, tv_usec: 500 })),
            11 if self.kind.is_pipe() && end == 1 => "nothing".into(),
            11 => match self.dice.one_in(2) {
                true => self.until_input(end, &|| format!("endless poll: {:?}", poll(fd, libc::POLLIN, -1))),
                false => self.until_input(end, &|| select(fd, None)),
            },
            12 => {
                self.nonblocking[end] = self.dice.one_in(3);
                // SAFETY: the request reads one integer.
                format!("mode: {}", unsafe { libc::ioctl(fd, libc::FIONBIO, &c_int::from(self.nonblocking[end])) })
            }
            13 => {
                let timed = self.dice.one_in(2);
                let time = libc::timeval { tv_sec: 0, tv_usec: if timed { 1000 } else { 0 } };
                // SAFETY: the time outlives the call.
                let set = |name| unsafe { libc::setsockopt(fd, libc::SOL_SOCKET, name, (&raw const time).cast(), 16) };
                let results = [libc::SO_RCVTIMEO, libc::SO_SNDTIMEO].map(set);
                self.timed[end] = timed && results == [0, 0];
                format!("timeouts: {results:?}")
            }
            14 => {
                self.damaged = true;
                let how = self.dice.pick(&[libc::SHUT_RD, libc::SHUT_WR, libc::SHUT_RDWR]);
                // SAFETY: the call takes no pointer.
                format!("shutdown {how}: {:?}", outcome(|| unsafe { libc::shutdown(fd, how) as isize }))
            }
            // Another test could be given a closed UDP port, and with it our datagrams.
            _ if self.kind == Kind::Udp => "nothing".into(),
            _ => {
                (self.damaged, self.ends[end]) = (true, None);
                "close".into()
            }
        }
    }

    fn is_endless(&self, end: usize, flags: c_int) -> bool {
        !self.nonblocking[end] && !self.timed[end] && flags & libc::MSG_DONTWAIT == 0
    }

    /// Picks a function, and one of `flags` if it takes any.
    fn function(&mut self, flags: &[c_int]) -> (usize, c_int) {
        let function = self.dice.below(if self.kind.is_pipe() { 3 } else { 5 });
        (function, if function < 2 { 0 } else { self.dice.pick(flags) })
    }

    fn receive(&mut self, end: usize, fd: RawFd) -> String {
        let (function, flags) = self.function(&[0, 0, libc::MSG_PEEK, libc::MSG_DONTWAIT, libc::MSG_WAITALL]);
        let length = self.dice.pick(&[1, 7, 100, 5000, LARGE]);
        if !self.is_endless(end, flags) || (self.kind.is_pipe() && (end == 1 || function == 2)) {
            return receive(fd, function, if self.dice.one_in(10) { 0 } else { length }, flags);
        }
        self.until_input(end, &|| receive(fd, function, length, flags & !libc::MSG_WAITALL))
    }

    /// Makes a call that waits for input, and gives it some, or the end of it, if it has none.
    fn until_input(&mut self, end: usize, waits: &(dyn Fn() -> String + Sync)) -> String {
        let fd = self.fd(end).unwrap();
        if poll(fd, libc::POLLIN, 0).1 != 0 {
            return waits();
        }
        let length = self.dice.pick(&[1, 50, 1000]);
        match self.fd(1 - end).filter(|_| self.kind.is_pipe() || !self.damaged) {
            Some(peer) => (self.beside)(waits, &|| format!("{:?}", send(peer, 0, length, 0))),
            // SAFETY: the call takes no pointer.
            None => (self.beside)(waits, &|| format!("{}", unsafe { libc::shutdown(fd, libc::SHUT_RD) })),
        }
    }

    fn send(&mut self, end: usize, fd: RawFd) -> String {
        let (function, flags) = self.function(&[0, libc::MSG_NOSIGNAL, libc::MSG_DONTWAIT]);
        let mut length = self.dice.pick(&[0, 1, 100, 3000, LARGE]);
        let endless = self.is_endless(end, flags);
        // How much TCP takes before it is full, or before it hears of a reset, varies from run to run.
        if self.damaged || (self.kind == Kind::Tcp && !endless) {
            length = length.min(3000);
        }
        let sends = || format!("send {function} of {length} with {flags:#x}: {:?}", send(fd, function, length, flags));
        if !endless || (length < LARGE && poll(fd, libc::POLLOUT, 0).1 != 0) || (self.kind.is_pipe() && end == 0) {
            return sends();
        }
        let (Some(peer), false, done) = (self.fd(1 - end), self.damaged, AtomicBool::new(false)) else {
            return "nothing".into();
        };
        let drains = || {
            let (mut room, mut sum) = (vec![0u8; LARGE], 0);
            // What was sent last may take a moment to arrive.
            while !done.load(SeqCst) || poll(peer, libc::POLLIN, if self.kind == Kind::Tcp { 50 } else { 0 }).1 != 0 {
                if poll(peer, libc::POLLIN, 1).1 != 0 {
                    // SAFETY: the buffer is writable.
                    let count = unsafe { libc::read(peer, room.as_mut_ptr().cast(), LARGE) };
                    sum = checksum(sum, &room[..count.try_into().unwrap()]);
                }
            }
            format!("a reader of {sum:x}")
        };
        (self.beside)(&|| (sends(), done.store(true, SeqCst)).0, &drains)
    }
}

#[test]
fn calls_on_sockets_and_pipes_give_what_they_give_on_os_threads() {
    // In a process of its own, where no other test's child can inherit an end that is to be closed.
    success_of(&mut child_test(|| {
        for seed in 0..env::var("DIFFERENTIAL_SEEDS").map_or(12, |count| count.parse().unwrap()) {
            for kind in KINDS {
                let expected = within_deadline("OS threads", || Game::play(kind, seed, beside!(std::thread::scope)));
                let [_, crowded] = both_ticks(2);
                // With no spare, a call that blocked in the kernel would hang.
                for builder in [lone_cpu(), crowded] {
                    let play = || Game::play(kind, seed, beside!(setpark::thread::scope));
                    let seen = with_runtime(builder, |runtime| runtime.run(play));
                    for (step, (seen, wanted)) in seen.iter().zip(&expected).enumerate() {
                        assert_eq!(seen, wanted, "{kind:?}, seed {seed}, after {:#?}", &expected[..step]);
                    }
                }
            }
        }
    }));
}
