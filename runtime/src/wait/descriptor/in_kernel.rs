//! How a thread that cannot park waits for a descriptor: an OS thread, or one that is masked.

use super::watch::UNWATCHED_PERIOD;
use crate::sys::{Direction, Instant, descriptor::poll_event, epoll};
use crate::wait::cancel::{self, Cancelled};
use std::os::fd::RawFd;
use std::sync::Arc;
use std::task::{Wake, Waker};

/// Ends the wait when a token is cancelled. The canceller may still hold it after the wait is over.
struct Alarm(epoll::Doorbell);

impl Wake for Alarm {
    fn wake(self: Arc<Self>) {
        self.0.ring();
    }
}

/// Blocks until `fd` may be ready, or until `deadline`. It may return early.
pub fn wait(fd: RawFd, direction: Direction, mut deadline: Instant, cancellable: bool) -> Result<(), Cancelled> {
    let request = |fd, events| libc::pollfd { fd, events, revents: 0 };
    let (mut requests, mut _subscription) = ([request(fd, poll_event(direction)), request(-1, libc::POLLIN)], None);
    if cancellable {
        cancel::check()?;
        deadline = cancel::limit(deadline);
    }
    let alarm = (cancellable && cancel::has_token()).then(|| epoll::Doorbell::open().map(Alarm).map(Arc::new));
    match &alarm {
        Some(Ok(alarm)) => {
            requests[1].fd = alarm.0.fd();
            _subscription = cancel::subscribe(Waker::from(Arc::clone(alarm)));
        }
        Some(Err(_)) => deadline = deadline.min(Instant::after(UNWATCHED_PERIOD)),
        None => {}
    }
    // A cancellation shows at the next call, after the caller has tried once more.
    epoll::poll_until(&mut requests[..1 + usize::from(alarm.is_some())], deadline);
    Ok(())
}
