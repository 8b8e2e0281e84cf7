//! The families of routed functions that `SETPARK_ROUTING_OFF` can turn off.

use std::env;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU8};

const VARIABLE: &str = "SETPARK_ROUTING_OFF";

/// A bit for each family that is off. ORDERING: Relaxed, as it is set before the first green thread is spawned.
static OFF: AtomicU8 = AtomicU8::new(0);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    Descriptors,
    Sleeps,
    Blocking,
    Locks,
    Threads,
}

impl Family {
    const NAMES: [(&str, Self); 5] = [
        ("descriptors", Self::Descriptors),
        ("sleeps", Self::Sleeps),
        ("blocking", Self::Blocking),
        ("locks", Self::Locks),
        ("threads", Self::Threads),
    ];

    /// Every family is on until the first runtime starts. Signal-safe.
    #[inline(always)]
    pub fn is_on(self) -> bool {
        OFF.load(Relaxed) & self.bit() == 0
    }

    #[inline(always)]
    fn bit(self) -> u8 {
        1 << self as u8
    }
}

/// Turns off the families that the environment names. Only the first call that succeeds counts.
pub fn read_environment() -> Result<(), String> {
    static READ: AtomicBool = AtomicBool::new(false);
    if READ.load(Acquire) {
        return Ok(());
    }
    let text = env::var_os(VARIABLE).unwrap_or_default();
    OFF.store(parse(&text.to_string_lossy())?, Relaxed);
    // ORDERING: Release pairs with the Acquire above, and carries `OFF`.
    READ.store(true, Release);
    Ok(())
}

fn parse(text: &str) -> Result<u8, String> {
    let mut words = text.split(|c: char| c == ',' || c.is_whitespace()).filter(|word| !word.is_empty());
    words.try_fold(0, |off, word| match Family::NAMES.iter().find(|(name, _)| name.eq_ignore_ascii_case(word)) {
        Some((_, family)) => Ok(off | family.bit()),
        None => {
            let names = Family::NAMES.map(|(name, _)| name).join(", ");
            Err(format!("{VARIABLE} names {word:?}; list any of {names}, with commas between them, or unset it"))
        }
    })
}

#[cfg(test)]
mod tests {
    use super::{Family, parse};

    #[test]
    fn a_list_is_read_as_people_type_it() {
        assert_eq!(parse(""), Ok(0));
        assert_eq!(parse(" Sleeps, locks,\n"), Ok(Family::Sleeps.bit() | Family::Locks.bit()));
        assert!(parse("sleeps,sockets").unwrap_err().contains("\"sockets\""));
    }
}
