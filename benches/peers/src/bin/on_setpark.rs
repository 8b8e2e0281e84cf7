//! Back end: setpark.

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
    pub use setpark::net::{self, unix};
    pub use setpark::{run, sync, thread};

    pub fn high_priority() -> thread::Builder {
        thread::Builder::new().priority(thread::Priority::High)
    }
}
