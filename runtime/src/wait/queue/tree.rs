//! An intrusive search tree that keeps a queue's waiters in order. Code under a spin lock may not allocate.
//!
//! It is a *treap*: a binary search tree by rank, and at the same time a heap by a random weight. So its depth is about
//! 2 ln n whatever the order of arrival. It remembers both of its ends, so joining at the back and leaving from the
//! front take constant time, as in a list.
//!
//! Invariant: a node in a tree is alive and unmoved, keeps its rank, and has its links touched only through that tree.
//!
//! Rejected: a list for each priority. A waiter whose priority changes keeps its place by arrival, and would have to
//! walk to it. So would a futex wake, past all the waiters for other words.

use crate::sys::Cell;
use std::ptr::{self, NonNull};

const LEFT: usize = 0;
const RIGHT: usize = 1;

type Link<N> = Option<NonNull<N>>;

/// The part of a node that its tree owns.
pub struct Links<N> {
    parent: Cell<Link<N>>,
    children: [Cell<Link<N>>; 2],
    weight: u32,
}

impl<N> Links<N> {
    /// Links whose weight is a hash of `seed`, which should differ from node to node.
    #[inline]
    pub fn new(seed: u64) -> Self {
        let mixed = seed.wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let weight = ((mixed ^ mixed >> 32).wrapping_mul(0xbf58_476d_1ce4_e5b9) >> 32) as u32;
        Self { parent: Cell::new(None), children: [Cell::new(None), Cell::new(None)], weight }
    }
}

/// A type that can be in a tree.
pub trait Node: Sized {
    type Rank: Ord;

    fn links(&self) -> &Links<Self>;
    fn rank(&self) -> Self::Rank;
}

pub struct Tree<N> {
    /// The first node and the last. The root is found by climbing from either.
    ends: [Link<N>; 2],
}

// SAFETY: by the invariant the links go wherever the tree goes. The node type says how it shares its other fields.
unsafe impl<N> Send for Tree<N> {}

impl<N> Tree<N> {
    pub const fn new() -> Self {
        Self { ends: [None; 2] }
    }
}

/// Follows a link of a tree. The callers in this file keep the result only while they borrow that tree.
#[inline(always)]
fn follow<'a, N>(link: Link<N>) -> Option<&'a N> {
    // SAFETY: a node in a tree is alive.
    link.map(|node| unsafe { node.as_ref() })
}

#[inline(always)]
fn parent<N: Node>(node: &N) -> Option<&N> {
    follow(node.links().parent.get())
}

#[inline(always)]
fn child<N: Node>(node: &N, side: usize) -> Option<&N> {
    follow(node.links().children[side].get())
}

/// Which child of `parent` the node is.
#[inline(always)]
fn side_of<N: Node>(node: &N, parent: &N) -> usize {
    usize::from(child(parent, RIGHT).is_some_and(|right| ptr::eq(right, node)))
}

#[inline(always)]
fn attach<N: Node>(parent: &N, side: usize, child: Option<&N>) {
    parent.links().children[side].set(child.map(NonNull::from));
    child.inspect(|child| child.links().parent.set(Some(NonNull::from(parent))));
}

/// Puts `new` in the place that `old` has under its parent.
#[inline(always)]
fn replace<N: Node>(old: &N, new: Option<&N>) {
    match parent(old) {
        Some(parent) => attach(parent, side_of(old, parent), new),
        None => _ = new.inspect(|root| root.links().parent.set(None)),
    }
}

/// Makes `node` the parent of its `parent`. The order by rank does not change.
#[inline]
fn rotate<N: Node>(node: &N, parent: &N) {
    let side = side_of(node, parent);
    replace(parent, Some(node));
    attach(parent, side, child(node, 1 - side));
    attach(node, 1 - side, Some(parent));
}

/// The last node that `step` leads to from `node`.
#[inline(always)]
fn furthest<N>(mut node: &N, step: impl Fn(&N) -> Option<&N>) -> &N {
    while let Some(next) = step(node) {
        node = next;
    }
    node
}

impl<N: Node> Tree<N> {
    #[inline]
    pub fn first(&self) -> Option<&N> {
        follow(self.ends[LEFT])
    }

    /// The first node whose rank is `rank` or later.
    #[inline(always)]
    pub fn first_from(&self, rank: &N::Rank) -> Option<&N> {
        let first = self.first()?;
        if first.rank() >= *rank { Some(first) } else { self.search(rank) }
    }

    fn search(&self, rank: &N::Rank) -> Option<&N> {
        let last = follow(self.ends[RIGHT]).filter(|last| last.rank() >= *rank)?;
        let (mut found, mut cursor) = (last, Some(furthest(last, parent)));
        while let Some(node) = cursor {
            let is_early = node.rank() < *rank;
            found = if is_early { found } else { node };
            cursor = child(node, usize::from(is_early));
        }
        Some(found)
    }

    /// # Safety
    /// `node` is in no tree. It stays alive and unmoved, and keeps its rank, until it is removed.
    #[inline(always)]
    pub unsafe fn insert(&mut self, node: &N) {
        match (follow(self.ends[LEFT]), follow(self.ends[RIGHT])) {
            (Some(first), Some(last)) => self.insert_among(node, first, last),
            _ => self.ends = [Some(NonNull::from(node)); 2],
        }
    }

    fn insert_among(&mut self, node: &N, first: &N, last: &N) {
        let (rank, link) = (node.rank(), Some(NonNull::from(node)));
        let side_for = |other: &N| usize::from(rank >= other.rank());
        let leaf = if side_for(last) == RIGHT {
            self.ends[RIGHT] = link;
            last
        } else if side_for(first) == LEFT {
            self.ends[LEFT] = link;
            first
        } else {
            furthest(furthest(last, parent), |other| child(other, side_for(other)))
        };
        attach(leaf, side_for(leaf), Some(node));
        while let Some(lighter) = parent(node).filter(|parent| parent.links().weight < node.links().weight) {
            rotate(node, lighter);
        }
    }

    /// # Safety
    /// `node` is in this tree.
    #[inline(always)]
    pub unsafe fn remove(&mut self, node: &N) {
        if self.ends[LEFT] == self.ends[RIGHT] { self.ends = [None; 2] } else { self.remove_from_among(node) }
    }

    fn remove_from_among(&mut self, node: &N) {
        for side in [LEFT, RIGHT] {
            if self.ends[side] == Some(NonNull::from(node)) {
                let below = child(node, 1 - side).map(|inner| furthest(inner, |other| child(other, side)));
                self.ends[side] = below.or(parent(node)).map(NonNull::from);
            }
        }
        while let [Some(left), Some(right)] = [LEFT, RIGHT].map(|side| child(node, side)) {
            rotate(if left.links().weight > right.links().weight { left } else { right }, node);
        }
        replace(node, child(node, LEFT).or(child(node, RIGHT)));
        let Links { parent, children: [left, right], .. } = node.links();
        [parent, left, right].into_iter().for_each(|link| link.set(None));
    }
}

#[cfg(all(test, green))]
mod tests {
    use super::*;
    use std::collections::BTreeSet;

    struct Number(Links<Number>, u64);

    impl Node for Number {
        type Rank = u64;

        fn links(&self) -> &Links<Self> {
            &self.0
        }

        fn rank(&self) -> u64 {
            self.1
        }
    }

    fn numbers(count: u64) -> Vec<Number> {
        (0..count).map(|number| Number(Links::new(number), number)).collect()
    }

    #[test]
    fn it_finds_what_a_sorted_set_finds() {
        for size in [3, 200] {
            let (nodes, mut tree, mut set, mut seed) = (numbers(size), Tree::new(), BTreeSet::new(), size);
            for _ in 0..20_000 {
                seed = seed.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);
                let (node, sought) = (&nodes[((seed >> 33) % size) as usize], (seed >> 50) % (size + 1));
                // SAFETY: the set says which nodes are in the tree, and they outlive it.
                unsafe {
                    if set.remove(&node.1) {
                        tree.remove(node);
                    } else {
                        set.insert(node.1);
                        tree.insert(node);
                    }
                }
                assert_eq!(tree.first().map(Node::rank), set.first().copied());
                assert_eq!(tree.first_from(&sought).map(Node::rank), set.range(sought..).next().copied());
            }
        }
    }

    #[test]
    fn it_stays_shallow_whichever_nodes_stay() {
        for stride in [1, 2, 64, 89] {
            let (nodes, mut tree) = (numbers(100_000), Tree::new());
            // SAFETY: each node goes in once, and outlives the tree.
            unsafe {
                nodes.iter().for_each(|node| tree.insert(node));
                nodes.iter().filter(|node| node.1 % stride != 0).for_each(|node| tree.remove(node));
            }
            let depth = |node| std::iter::successors(Some(node), |node| parent(*node)).count();
            assert!(nodes.iter().all(|node| depth(node) < 60));
        }
    }
}
