//! Back end: OS threads.

#[path = "../blocking/mod.rs"]
mod blocking;
#[path = "../blocking/checksum.rs"]
mod checksum;
#[path = "../blocking/loads.rs"]
mod loads;

fn main() {
    match &*peers::start() {
        "checksum" => checksum::measure(),
        name => match loads::find(name) {
            Some(load) => loads::measure(name, load),
            None => blocking::measure(name.into()),
        },
    }
}

mod rt {
    pub use std::os::unix::net as unix;
    pub use std::{net, thread};

    /// std has no priorities.
    pub fn high_priority() -> thread::Builder {
        thread::Builder::new()
    }

    pub fn run<T>(f: impl FnOnce() -> T) -> T {
        f()
    }

    pub mod sync {
        pub use std::sync::{Barrier, Condvar, Mutex, RwLock, mpsc};

        /// std has no semaphore; this is the textbook one.
        pub struct Semaphore(Mutex<usize>, Condvar);

        impl Semaphore {
            pub fn new(permits: usize) -> Self {
                Self(Mutex::new(permits), Condvar::new())
            }
            pub fn wait(&self) {
                *self.1.wait_while(self.0.lock().unwrap(), |free| *free == 0).unwrap() -= 1;
            }
            pub fn post(&self) {
                *self.0.lock().unwrap() += 1;
                self.1.notify_one();
            }
            pub fn acquire(&self) -> Permit<'_> {
                self.wait();
                Permit(self)
            }
        }

        pub struct Permit<'a>(&'a Semaphore);

        impl Drop for Permit<'_> {
            fn drop(&mut self) {
                self.0.post();
            }
        }
    }
}
