//! Back end: setpark.

#[path = "../blocking/mod.rs"]
mod blocking;
#[path = "../blocking/checksum.rs"]
mod checksum;

fn main() {
    match &*peers::start() {
        "checksum" => checksum::measure(),
        name => blocking::measure(name.into()),
    }
}

mod rt {
    pub use setpark::{net, run, sync, thread};
}
