//! A dump as text. Threads that differ only in their names and in what exactly they wait on form one group.

use super::descriptor::Descriptor;
use super::dump::{Dump, State, ThreadInfo, WaitInfo};
use super::symbols::Symbols;
use crate::task::{Priority, Reason, ThreadId, Title};
use std::collections::{HashMap, HashSet};
use std::{fmt, sync::Arc};

/// How many threads of a group `{}` lists.
const LISTED: usize = 3;

impl State {
    const ALL: [Self; 6] = [Self::Running, Self::Preempted, Self::Runnable, Self::New, Self::Parked, Self::Blocked];

    fn word(self) -> &'static str {
        match self {
            Self::New => "new",
            Self::Running => "running",
            Self::Runnable => "runnable",
            Self::Preempted => "preempted",
            Self::Parked => "parked",
            Self::Blocked => "blocked",
        }
    }
}

fn plural(count: usize) -> &'static str {
    if count == 1 { "" } else { "s" }
}

impl fmt::Display for Dump {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} thread{}", self.threads.len(), plural(self.threads.len()))?;
        let counts =
            State::ALL.map(|state| (state, self.threads.iter().filter(|thread| thread.state == state).count()));
        for (index, (state, count)) in counts.into_iter().filter(|&(_, count)| count != 0).enumerate() {
            write!(f, "{} {count} {}", if index == 0 { ':' } else { ',' }, state.word())?;
        }
        if let Some(error) = &self.refusal {
            write!(f, "\nthere are no backtraces: the kernel refused to copy stacks: {error}")?;
        }
        let holders: HashSet<_> = self.threads.iter().filter_map(|thread| thread.waits_for.as_ref()?.holder).collect();
        let mut symbols = Symbols::default();
        for mut group in self.groups() {
            // Whoever holds up others is listed first, so that a chain of waits can be followed.
            group.sort_by_key(|thread| !holders.contains(&thread.id));
            self.write_group(f, &group)?;
            symbols.write_backtrace(f, &group[0].frames)?;
        }
        Ok(())
    }
}

impl Dump {
    /// The groups, in the order of their lowest ids.
    fn groups(&self) -> Vec<Vec<&ThreadInfo>> {
        let (mut groups, mut indexes) = (Vec::new(), HashMap::new());
        for thread in &self.threads {
            let wait = thread.waits_for.as_ref().map(|wait| (wait.reason, wait.place));
            let kind = (thread.state, thread.cpu.is_some(), thread.priority, thread.inherited_priority);
            let key = (kind, thread.spawned_at, wait, Arc::as_ptr(&thread.frames).addr());
            let index = *indexes.entry(key).or_insert_with(|| {
                groups.push(Vec::new());
                groups.len() - 1
            });
            groups[index].push(thread);
        }
        groups
    }

    fn write_group(&self, f: &mut fmt::Formatter<'_>, group: &[&ThreadInfo]) -> fmt::Result {
        let (first, count) = (group[0], group.len());
        let kind = if first.cpu.is_some() { "thread" } else { "OS thread" };
        write!(f, "\n\n{count} {kind}{} {}", plural(count), first.state.word())?;
        if let Some(place) = first.waits_for.as_ref().and_then(|wait| wait.place) {
            write!(f, " at {place}")?;
        }
        let word = |priority: Priority| format!("{priority:?}").to_lowercase();
        write!(f, ", {} priority", word(first.priority))?;
        first.inherited_priority.map_or(Ok(()), |level| write!(f, " (inherited: {})", word(level)))?;
        first.spawned_at.map_or(Ok(()), |place| write!(f, ", spawned at {place}"))?;

        let listed = if f.alternate() || count <= LISTED + 1 { count } else { LISTED };
        for thread in &group[..listed] {
            write!(f, "\n  {}", Title(thread.id, thread.name.as_deref()))?;
            match (&thread.waits_for, thread.cpu) {
                (Some(wait), _) => self.write_wait(f, wait)?,
                (None, Some(cpu)) if thread.state == State::Running => write!(f, " is on CPU {cpu}")?,
                (None, _) => thread.system_call.map_or(Ok(()), |number| write!(f, " is in system call {number}"))?,
            }
        }
        if listed < count {
            write!(f, "\n  and {} more", count - listed)?;
        }
        Ok(())
    }

    fn write_wait(&self, f: &mut fmt::Formatter<'_>, wait: &WaitInfo) -> fmt::Result {
        let (word, object) = (wait.reason.word(), wait.object);
        match wait.reason {
            Reason::Join => return write!(f, " waits to join {}", self.title(ThreadId::new(object))),
            Reason::Scope => f.write_str(" waits for the threads of its scope"),
            Reason::Sleep => f.write_str(" sleeps"),
            Reason::Unpark => f.write_str(" waits to be unparked"),
            Reason::Send => write!(f, " waits to send on the channel at {object:#x}"),
            Reason::Receive => write!(f, " waits to receive from the channel at {object:#x}"),
            Reason::Socket => write_descriptor(f, object, wait.descriptor.as_ref()),
            _ => write!(f, " waits for the {word} at {object:#x}"),
        }?;
        wait.made_at.map_or(Ok(()), |place| write!(f, ", made at {place}"))?;
        match (wait.holder, wait.abandoned) {
            (Some(holder), true) => write!(f, ", held by {}, which has ended", self.title(holder)),
            (Some(holder), false) => write!(f, ", held by {}", self.title(holder)),
            (None, true) => f.write_str(", held by a thread that has ended"),
            (None, false) => Ok(()),
        }
    }

    /// How to name a thread. One that is missing from the dump gets only its id: it may have started during the dump.
    fn title(&self, id: ThreadId) -> Title<'_> {
        Title(id, self.thread(id).and_then(|thread| thread.name.as_deref()))
    }
}

fn write_descriptor(f: &mut fmt::Formatter<'_>, number: u64, descriptor: Option<&Descriptor>) -> fmt::Result {
    match descriptor {
        Some(Descriptor::Socket { local, peer }) => {
            write!(f, " waits for the socket with descriptor {number}")?;
            local.map_or(Ok(()), |local| write!(f, "\n    bound to {local}"))?;
            peer.map_or(Ok(()), |peer| write!(f, ", connected to {peer}"))
        }
        Some(Descriptor::Other(name)) => write!(f, " waits for descriptor {number}, which is {name:?}"),
        Some(Descriptor::Unknown) | None => write!(f, " waits for descriptor {number}"),
    }
}
