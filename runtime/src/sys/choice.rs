//! The variables that choose between two ways of working.

use std::{env, io};

/// Reads a variable that holds one of two words.
pub fn choice(name: &str, words: [&'static str; 2]) -> io::Result<Option<&'static str>> {
    let Some(value) = env::var_os(name) else { return Ok(None) };
    words.into_iter().find(|word| value == *word).map(Some).ok_or_else(|| {
        let [first, second] = words;
        io::Error::new(
            io::ErrorKind::InvalidInput,
            format!("{name} is {value:?}; set it to {first} or {second}, or unset it"),
        )
    })
}
