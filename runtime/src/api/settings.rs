//! A runtime's settings: as the program gave them, and once they have been checked.

use crate::policy::tuning::{DEFAULT_SLICE, DEFAULT_SPARES};
use crate::sys::Clock;
use std::ops::RangeInclusive;
use std::{env, io, time::Duration};

const CPUS: RangeInclusive<usize> = 1..=1024;
/// With a shorter slice, a worker would spend most of its time handling ticks.
const SLICE: RangeInclusive<Duration> = Duration::from_micros(10)..=Duration::from_secs(60);
/// The kernel rounds this up to its own tick, which is 4 ms at the common 250 Hz.
/// No kernel's CPU-time timers are finer than this.
const FINEST_CPU_SLICE: Duration = Duration::from_millis(1);
/// The size that std gives its threads.
const DEFAULT_STACK: usize = 2 << 20;

/// Gives the bytes of stack that a thread gets when it asks for so many, or an error if that is absurd.
type RoundStackSize = fn(usize) -> io::Result<usize>;

/// Settings as the program gave them.
#[derive(Clone, Debug, Default)]
pub struct Settings {
    pub cpus: Option<usize>,
    pub slice: Option<Duration>,
    pub clock: Option<Clock>,
    pub max_spares: Option<usize>,
    pub stack_size: Option<usize>,
    pub adopt_std_threads: Option<bool>,
    /// Whether even an unnamed thread starts in std's start routine. By default it does only in a test.
    pub start_through_std: Option<bool>,
}

/// Settings that are complete and in range.
#[derive(Clone, Copy)]
pub struct Checked {
    pub cpus: usize,
    pub slice: Duration,
    pub clock: Clock,
    pub max_spares: usize,
    pub stack_size: usize,
    pub adopts_std_threads: bool,
    pub starts_through_std: bool,
}

fn invalid(message: String) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidInput, message)
}

/// Reads a variable that holds a whole number in `range`.
fn variable(name: &str, unit: &str, range: RangeInclusive<u128>) -> io::Result<Option<u64>> {
    let Some(text) = env::var_os(name) else { return Ok(None) };
    let (least, most) = range.into_inner();
    let number = text.to_str().and_then(|text| text.parse::<u64>().ok());
    number.filter(|&number| (least..=most).contains(&number.into())).map(Some).ok_or_else(|| {
        invalid(format!("{name} is {text:?}; set it to a whole number of {unit} from {least} to {most}, or unset it"))
    })
}

/// As std does, this follows `RUST_MIN_STACK` if that is a number.
fn default_stack_size(round: RoundStackSize) -> io::Result<usize> {
    let bytes = env::var("RUST_MIN_STACK").ok().and_then(|text| text.parse().ok());
    round(bytes.unwrap_or(DEFAULT_STACK)).map_err(|error| invalid(format!("RUST_MIN_STACK: {error}")))
}

fn adoption_variable() -> io::Result<bool> {
    let Some(text) = env::var_os("SETPARK_ADOPT") else { return Ok(false) };
    match text.to_str().map(str::trim) {
        Some("1") => Ok(true),
        Some("0") => Ok(false),
        _ => Err(invalid(format!("SETPARK_ADOPT is {text:?}; set it to 1 or 0, or unset it"))),
    }
}

/// Whether this is a program that `cargo test` built, run so that its harness captures output.
///
/// std cannot be asked, so this goes by the hash that ends such a program's name. A wrong yes costs only time.
fn is_capturing_test() -> bool {
    const HASH_DIGITS: usize = 16;
    let mut arguments = env::args_os();
    let program = arguments.next().unwrap_or_default();
    let hash = program.to_str().and_then(|program| program.rsplit_once('-')).map_or("", |(_, hash)| hash);
    hash.len() == HASH_DIGITS
        && hash.bytes().all(|digit| digit.is_ascii_hexdigit())
        && !arguments.any(|argument| ["--nocapture", "--no-capture", "--bench"].iter().any(|flag| argument == *flag))
        && env::var_os("RUST_TEST_NOCAPTURE").is_none_or(|value| value == "0")
}

impl Settings {
    /// Fills the gaps from the environment and the defaults, and checks the result.
    pub fn check(&self, round: RoundStackSize) -> io::Result<Checked> {
        let (fewest, most) = CPUS.into_inner();
        let cpus = match self.cpus {
            Some(cpus) if CPUS.contains(&cpus) => cpus,
            Some(cpus) => {
                return Err(invalid(format!(
                    "a runtime cannot have {cpus} CPUs; give cpus a number from {fewest} to {most}"
                )));
            }
            None => match variable("SETPARK_CPUS", "CPUs", fewest as u128..=most as u128)? {
                Some(cpus) => cpus as usize,
                None => std::thread::available_parallelism().map_or(1, |cpus| cpus.get().min(most)),
            },
        };
        let (shortest, longest) = SLICE.into_inner();
        let slice = match self.slice {
            Some(slice) if SLICE.contains(&slice) => slice,
            Some(slice) => {
                let message =
                    format!("a time slice of {slice:?} cannot work; give time_slice from {shortest:?} to {longest:?}");
                return Err(invalid(message));
            }
            None => variable("SETPARK_SLICE_US", "microseconds", shortest.as_micros()..=longest.as_micros())?
                .map_or(DEFAULT_SLICE, Duration::from_micros),
        };
        Ok(Checked {
            cpus,
            slice,
            clock: self.clock.unwrap_or(if slice < FINEST_CPU_SLICE { Clock::Wall } else { Clock::Cpu }),
            max_spares: self.max_spares.unwrap_or(DEFAULT_SPARES),
            stack_size: self.stack_size.map_or_else(|| default_stack_size(round), round)?,
            adopts_std_threads: self.adopt_std_threads.map_or_else(adoption_variable, Ok)?,
            starts_through_std: self.start_through_std.unwrap_or_else(is_capturing_test),
        })
    }
}
