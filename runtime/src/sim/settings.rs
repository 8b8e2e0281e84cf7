//! What an `Explorer` has been told.

#[derive(Clone, Debug)]
pub struct Settings {
    pub schedules: usize,
    pub max_steps: u64,
    pub allow_panics: bool,
    pub waits_only: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self { schedules: 1000, max_steps: 1_000_000, allow_panics: false, waits_only: false }
    }
}
