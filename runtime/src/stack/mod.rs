//! The pool of stacks: promising one at a spawn, binding it at the first run, and giving its pages back.

mod budget;
mod cache;
mod pool;

pub use cache::StackCache;
pub use pool::{PooledStack, Stacks, Taken, class_of};
