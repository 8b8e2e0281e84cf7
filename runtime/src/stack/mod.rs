//! The pool of stacks: promising one at a spawn, binding it at the first run, and giving its pages back.

mod arena;
mod budget;
mod cache;
mod pool;
mod trim;

pub use arena::PooledStack;
pub use cache::StackCache;
pub use pool::{Stacks, Taken, class_of};
