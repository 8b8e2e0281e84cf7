//! `poll`, `select` and `epoll_wait`. Every result is that of libc's own call with no timeout, and between such looks
//! the caller parks. A call that changes the signal mask is libc's, because the mask is the worker's.

use super::call::{Call, Mode, is_connected_stream, is_routed};
use super::number::Claim;
use crate::routing::convert::{duration, errno, set_errno};
use crate::routing::sleeps::park_until;
use crate::sys::descriptor::{self, FileKind};
use crate::sys::{Direction, Instant, route};
use crate::task::Context;
use crate::wait::cancel::{self, Cancelled};
use crate::wait::descriptor::{retry, wait_for_any};
use libc::{c_int, c_short, epoll_event, fd_set, nfds_t, pollfd, sigset_t, timespec, timeval};
use std::{fs, os::fd::RawFd, ptr, slice, time::Duration};

const OUTPUT: c_short = libc::POLLOUT | libc::POLLWRNORM | libc::POLLWRBAND;
const NO_TIME: timespec = timespec { tv_sec: 0, tv_nsec: 0 };

/// What a cancellation does to a wait.
#[derive(Clone, Copy, PartialEq, Eq)]
enum OnCancel {
    /// It fails with `ECANCELED`, and its connected streams are shut down. A socket pair among several is spared.
    Fail,
    /// It may not fail: event loops take any error for a bug. See `abandon_only_stream`.
    GoOn,
}

/// Calls `look` until it finds something or `timeout` has passed. `None` if the caller is to get libc's own function.
///
/// `interests` is called only after a look has found nothing, and so has shown that the arguments are valid. It
/// gives `None` if the wait must be left to the kernel.
fn wait(
    timeout: Option<Duration>,
    on_cancel: OnCancel,
    interests: impl FnOnce() -> Option<Vec<(RawFd, Direction)>>,
    mut look: impl FnMut() -> c_int,
) -> Option<c_int> {
    let timeout = timeout.filter(|timeout| !timeout.is_zero() && is_routed())?;
    let (start, before) = (Instant::now(), errno());
    let mut look = || loop {
        match look() {
            -1 if errno() == libc::EINTR => set_errno(before),
            found => return Some(found).filter(|&found| found != 0),
        }
    };
    if let Some(found) = look() {
        return Some(found);
    }
    if Context::of_libc_caller() != Context::Green {
        return None;
    }
    let (interests, deadline) = (interests()?, start.plus(timeout));
    if interests.is_empty() {
        park_until(deadline);
        return Some(0);
    }
    let calls = interests.iter().map(|&(fd, direction)| Call::begin(fd, direction)).collect::<Option<Vec<_>>>()?;
    let mut wait_until = |deadline| match on_cancel {
        // `epoll_wait` takes the events that it finds, so threads that share a set take turns like readers.
        OnCancel::GoOn if !cancel::is_active() => {
            Ok(retry(calls[0].fd, Direction::Read, || Ok(deadline), || look().ok_or_else(descriptor::would_block)).ok())
        }
        _ => wait_for_any(&interests, deadline, &mut look),
    };
    let mut wait = || {
        let leases = calls.iter().map(|call| call.number.leased_until(Claim::Watched, start));
        if let Some(end) = leases.min().flatten()
            && let Some(found) = wait_until(deadline.min(end))?
        {
            return Ok(found);
        }
        calls.iter().for_each(|call| call.number.renew(call.fd, call.direction, Claim::Watched, Duration::MAX));
        wait_until(deadline).map(Option::unwrap_or_default)
    };
    Some(wait().unwrap_or_else(|Cancelled| {
        if on_cancel == OnCancel::GoOn {
            abandon_only_stream(calls[0].fd);
            set_errno(before);
            return cancel::shield(wait).unwrap_or_default();
        }
        cancel::interrupt();
        let is_alone = calls.iter().all(|call| call.fd == calls[0].fd);
        calls.iter().filter(|call| is_alone || has_named_peer(call.fd)).for_each(Call::abandon_stream);
        set_errno(libc::ECANCELED);
        -1
    }))
}

/// Ends a cancelled `epoll_wait` by shutting down its connection, if the set holds only one.
///
/// Such a set is the private event loop of a blocking client, as in the `postgres` crate, and the hang-up fails its
/// request. Any other may serve requests that have not been cancelled.
fn abandon_only_stream(set: RawFd) {
    let listing = fs::read_to_string(format!("/proc/self/fdinfo/{set}")).unwrap_or_default();
    let members = listing.lines().filter_map(|line| line.strip_prefix("tfd:")?.split_whitespace().next()?.parse().ok());
    let mut streams = members.filter(|&fd| is_connected_stream(fd) && has_named_peer(fd));
    if let (Some(only), None) = (streams.next(), streams.next()) {
        cancel::interrupt();
        Call::begin(only, Direction::Read).inspect(Call::abandon_stream);
    }
}

/// False for a socket pair, which is how an event loop such as libcurl's is woken. If that were shut down, each later
/// wait of the loop would return at once.
fn has_named_peer(fd: RawFd) -> bool {
    descriptor::peer_address_length(fd) > Some(size_of::<libc::sa_family_t>())
}

/// Whether `fd` may be a file such as `/proc/self/mounts`, which reports a change only to the first who looks. That
/// would be the poller. Such a file is always readable, so only a wait for other events has to ask.
fn may_report_once(fd: RawFd) -> bool {
    matches!(descriptor::identify(fd), Ok((FileKind::Storage, _)))
}

/// A timeout as `poll` and `epoll_wait` take it.
fn milliseconds(timeout: c_int) -> Option<Duration> {
    Some(timeout.try_into().map_or(Duration::MAX, Duration::from_millis))
}

/// A timeout as `ppoll` and `pselect` take it. `None` if it is invalid, or comes with a signal mask.
///
/// # Safety
/// `timeout` is null or readable.
unsafe fn timeout_unless_masked(timeout: *const timespec, mask: *const sigset_t) -> Option<Duration> {
    // SAFETY: as the caller promised.
    (mask.is_null() && is_routed()).then(|| unsafe { timeout.as_ref() }.map_or(Some(Duration::MAX), duration)).flatten()
}

/// # Safety
/// As for `poll`.
unsafe fn wait_to_poll(requests: *mut pollfd, count: nfds_t, timeout: Option<Duration>) -> Option<c_int> {
    let interests = || {
        // SAFETY: the kernel has just read them.
        let requests = if count == 0 { &[] } else { unsafe { slice::from_raw_parts(requests, count as usize) } };
        let mut interests = Vec::new();
        for &pollfd { fd, events, .. } in requests.iter().filter(|request| request.fd >= 0) {
            if events & (libc::POLLIN | libc::POLLOUT) == 0 && may_report_once(fd) {
                return None;
            }
            // An error or a hang-up is an edge in both directions.
            interests.extend((events & OUTPUT != 0).then_some((fd, Direction::Write)));
            interests.extend((events & !OUTPUT != 0 || events == 0).then_some((fd, Direction::Read)));
        }
        Some(interests)
    };
    // SAFETY: as the caller promised.
    wait(timeout, OnCancel::Fail, interests, || unsafe { poll::real(requests, count, 0) })
}

/// # Safety
/// As for `select`.
unsafe fn wait_to_select(count: c_int, sets: [*mut fd_set; 3], timeout: Option<Duration>) -> Option<c_int> {
    // The kernel reads no more of a set than the process has descriptors, so a larger count may overstate its size.
    let count = usize::try_from(count).ok().filter(|&count| count <= libc::FD_SETSIZE && is_routed())?;
    let (words, mut asked) = (count.div_ceil(64), [[0u64; libc::FD_SETSIZE / 64]; 3]);
    for (set, copy) in sets.iter().zip(&mut asked).filter(|(set, _)| !set.is_null()) {
        // SAFETY: the set has a bit for each of `count` descriptors, in whole words.
        unsafe { ptr::copy_nonoverlapping(set.cast(), copy.as_mut_ptr(), words) };
    }
    let restore = || {
        for (set, copy) in sets.iter().zip(&asked).filter(|(set, _)| !set.is_null()) {
            // SAFETY: as above.
            unsafe { ptr::copy_nonoverlapping(copy.as_ptr(), set.cast(), words) };
        }
    };
    let interests = || {
        let mut interests = Vec::new();
        for fd in 0..count {
            let [read, write, except] = asked.each_ref().map(|bits| bits[fd / 64] >> (fd % 64) & 1 != 0);
            if except && !read && !write && may_report_once(fd as RawFd) {
                return None;
            }
            interests.extend((read || except).then_some((fd as RawFd, Direction::Read)));
            interests.extend(write.then_some((fd as RawFd, Direction::Write)));
        }
        Some(interests)
    };
    let result = wait(timeout, OnCancel::Fail, interests, || {
        restore();
        // SAFETY: as the caller promised.
        unsafe { pselect::real(count as c_int, sets[0], sets[1], sets[2], &NO_TIME, ptr::null()) }
    });
    // A look that finds nothing clears the sets, which neither libc's own call nor the caller of a failed one expects.
    if result.is_none_or(|result| result < 0) {
        restore();
    }
    result
}

/// # Safety
/// As for `epoll_wait`.
unsafe fn wait_for_events(set: c_int, events: *mut epoll_event, most: c_int, timeout: c_int) -> Option<c_int> {
    let call = Call::begin(set, Direction::Read)?;
    // SAFETY: as the caller promised.
    let once = || unsafe { epoll_wait::real(set, events, most, 0) as isize };
    let look = || call.finish(call.make(Mode::WithoutBlocking, once)) as c_int;
    wait(milliseconds(timeout), OnCancel::GoOn, || Some(vec![(set, Direction::Read)]), look)
}

route! {
    fn poll(requests: *mut pollfd, count: nfds_t, timeout: c_int) -> c_int {
        // SAFETY: the caller vouches for the requests.
        unsafe { wait_to_poll(requests, count, milliseconds(timeout)).unwrap_or_else(|| poll::real(requests, count, timeout)) }
    }

    fn ppoll(requests: *mut pollfd, count: nfds_t, timeout: *const timespec, mask: *const sigset_t) -> c_int {
        // SAFETY: the caller vouches for the pointers.
        unsafe {
            let routed = wait_to_poll(requests, count, timeout_unless_masked(timeout, mask));
            routed.unwrap_or_else(|| ppoll::real(requests, count, timeout, mask))
        }
    }

    fn select(count: c_int, read: *mut fd_set, write: *mut fd_set, except: *mut fd_set, time: *mut timeval) -> c_int {
        // SAFETY: the caller vouches for the pointers.
        unsafe {
            let length = |time: &timeval| {
                let (seconds, micros) = (time.tv_sec.try_into().ok()?, time.tv_usec.try_into().ok()?);
                Duration::from_secs(seconds).checked_add(Duration::from_micros(micros))
            };
            let timeout = is_routed().then(|| time.as_ref().map_or(Some(Duration::MAX), length)).flatten();
            let start = Instant::now();
            let Some(result) = wait_to_select(count, [read, write, except], timeout) else {
                return select::real(count, read, write, except, time);
            };
            // Linux writes back the time that is left.
            if let Some((time, timeout)) = time.as_mut().zip(timeout) {
                let left = timeout.saturating_sub(Instant::now().since(start));
                *time = timeval { tv_sec: left.as_secs().try_into().unwrap_or(i64::MAX), tv_usec: left.subsec_micros().into() };
            }
            result
        }
    }

    fn pselect(
        count: c_int,
        read: *mut fd_set,
        write: *mut fd_set,
        except: *mut fd_set,
        timeout: *const timespec,
        mask: *const sigset_t,
    ) -> c_int {
        // SAFETY: the caller vouches for the pointers.
        unsafe {
            let routed = wait_to_select(count, [read, write, except], timeout_unless_masked(timeout, mask));
            routed.unwrap_or_else(|| pselect::real(count, read, write, except, timeout, mask))
        }
    }

    fn epoll_wait(set: c_int, events: *mut epoll_event, most: c_int, timeout: c_int) -> c_int {
        // SAFETY: the caller vouches for the buffer.
        unsafe { wait_for_events(set, events, most, timeout).unwrap_or_else(|| epoll_wait::real(set, events, most, timeout)) }
    }

    fn epoll_pwait(set: c_int, events: *mut epoll_event, most: c_int, timeout: c_int, mask: *const sigset_t) -> c_int {
        // SAFETY: the caller vouches for the pointers.
        unsafe {
            let routed = mask.is_null().then(|| wait_for_events(set, events, most, timeout)).flatten();
            routed.unwrap_or_else(|| epoll_pwait::real(set, events, most, timeout, mask))
        }
    }

    // `_FORTIFY_SOURCE` calls these with the true size of the array. libc's own report an overflow.

    fn __poll_chk(requests: *mut pollfd, count: nfds_t, timeout: c_int, size: usize) -> c_int {
        let fits = count as usize <= size / size_of::<pollfd>();
        // SAFETY: the caller vouches for the requests.
        unsafe { if fits { poll(requests, count, timeout) } else { __poll_chk::real(requests, count, timeout, size) } }
    }

    fn __ppoll_chk(requests: *mut pollfd, count: nfds_t, time: *const timespec, mask: *const sigset_t, size: usize) -> c_int {
        let fits = count as usize <= size / size_of::<pollfd>();
        // SAFETY: the caller vouches for the pointers.
        unsafe { if fits { ppoll(requests, count, time, mask) } else { __ppoll_chk::real(requests, count, time, mask, size) } }
    }
}
