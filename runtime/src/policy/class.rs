//! The classes into which a run queue sorts its threads: three kinds for each priority level.

use crate::task::LEVELS;

/// The kinds of thread, in the order in which they run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    /// It has used no more than its share of CPU.
    InCredit,
    /// It has yet to run, or it owes less than a quantum.
    Even,
    /// It owes more than that.
    InDebt,
}

/// Each level has this many class numbers. One is unused, so that a shift finds the level.
const KINDS: u8 = 4;

/// A level and a kind. Lower numbers run first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Class(pub(super) u8);

impl Class {
    #[inline(always)]
    pub fn new(level: u8, kind: Kind) -> Self {
        Self(level * KINDS + kind as u8)
    }

    #[inline(always)]
    pub fn level(self) -> u8 {
        self.0 / KINDS
    }

    #[inline(always)]
    pub fn kind(self) -> Kind {
        match self.0 % KINDS {
            0 => Kind::InCredit,
            1 => Kind::Even,
            _ => Kind::InDebt,
        }
    }
}

/// A set of classes, with a bit for each.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Classes(pub u16);

impl Classes {
    pub const NONE: Self = Self(0);
    pub const ALL: Self = Self((1 << (LEVELS as u8 * KINDS)) - 1);

    #[inline(always)]
    pub fn only(class: Class) -> Self {
        Self(1 << class.0)
    }

    #[inline(always)]
    pub fn at(level: u8) -> Self {
        Self(((1 << KINDS) - 1) << (level * KINDS))
    }

    /// The classes of the levels that run before `level`.
    #[inline(always)]
    pub fn above(level: u8) -> Self {
        Self((1 << (level * KINDS)) - 1)
    }

    /// The classes of the levels that run after `level`.
    #[inline(always)]
    pub fn below(level: u8) -> Self {
        Self::ALL.without(Self::above(level + 1))
    }

    /// The classes that run after `class`.
    #[inline(always)]
    pub fn after(class: Class) -> Self {
        Self::ALL.without(Self((2 << class.0) - 1))
    }

    /// The classes that should not wait for the slice of a computing thread of `level` to end.
    pub fn urgent_beside(level: u8) -> Self {
        Self::above(level).or(Self::only(Class::new(level, Kind::InCredit)))
    }

    #[inline(always)]
    pub fn and(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }

    #[inline(always)]
    pub fn or(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    #[inline(always)]
    pub fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }

    #[inline(always)]
    pub fn meets(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }

    #[inline(always)]
    pub fn first(self) -> Option<Class> {
        (self.0 != 0).then(|| Class(self.0.trailing_zeros() as u8))
    }

    #[inline(always)]
    pub fn last(self) -> Option<Class> {
        self.0.checked_ilog2().map(|bit| Class(bit as u8))
    }
}
