//! The calls that wait for sockets and pipes. They run over `wait::descriptor`, as `setpark::net` does.
//!
//! Invariant: a call returns what libc's would, with the same `errno`. When that is in doubt the caller gets libc's own
//! call, which a spare worker makes harmless. `O_NONBLOCK` is never left changed, because the file may be shared.
//!
//! | File          | Its job                                                             |
//! |---------------|---------------------------------------------------------------------|
//! | `generation`  | keeps a waiting call off the next file that gets its number         |
//! | `number`      | what is remembered of a number, and how long that is trusted        |
//! | `call`        | one routed call: its tries, its deadline and its cancellation       |
//! | `changes`     | `close`, `dup2`, `fcntl` and the others that outdate what is known  |
//! | `messages`    | `recv`, `send` and their kin                                        |
//! | `bytes`       | `read`, `write` and their kin                                       |
//! | `connections` | `accept` and `connect`                                              |
//! | `readiness`   | `poll`, `select` and `epoll_wait`                                   |

mod bytes;
mod call;
mod changes;
mod connections;
mod generation;
mod messages;
mod number;
mod readiness;
