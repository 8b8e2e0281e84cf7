// The body of a module that has imported `sync` and `thread`, from std or from setpark.

use crate::support::{MS, quietly};
use std::marker::{PhantomData, PhantomPinned};
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::{cell::Cell, rc::Rc, time::Duration};
use sync::{Arc, Barrier, Condvar, Mutex, RwLock, RwLockReadGuard, RwLockWriteGuard, mpsc};

static STATICS: (Mutex<u8>, RwLock<u8>, Condvar, Barrier) = (Mutex::new(1), RwLock::new(2), Condvar::new(), Barrier::new(0));

fn shorten<'a>(guard: RwLockReadGuard<'a, &'static str>) -> RwLockReadGuard<'a, &'a str> {
    guard
}

pub fn transcript() -> Vec<String> {
    let mut said = Vec::new();
    macro_rules! say {
        ($($value:expr),*) => {{ $(said.push(format!("{} = {:?}", stringify!($value), $value));)* }};
    }
    say!(STATICS, STATICS.3.wait(), Barrier::new(1).wait().is_leader(), Condvar::default());

    let mut mutex = Mutex::from(vec![1]);
    say!(mutex.lock().map(|_guard| format!("{mutex:?} {:?}", mutex.try_lock())), Mutex::<u8>::default());
    say!(quietly(|| mutex.lock().map(|_guard| panic!())).is_err(), mutex, mutex.lock(), mutex.try_lock(), mutex.get_mut());
    let (changed, poisoned) = (Condvar::new(), || mutex.lock().unwrap_err().into_inner());
    say!(changed.wait_timeout(poisoned(), MS).map_err(sync::PoisonError::into_inner));
    say!(changed.wait_timeout_while(poisoned(), MS, |_| true).map_err(sync::PoisonError::into_inner));
    say!(changed.wait_while(poisoned(), |_| false), changed.wait_timeout_while(poisoned(), Duration::MAX, |_| false));
    mutex.clear_poison();
    say!(changed.wait_timeout_ms(mutex.lock().unwrap(), 1), mutex.is_poisoned(), mutex.into_inner());

    let mut table = RwLock::from("text");
    say!(table.read().map(|_guard| format!("{table:?} {:?} {:?}", table.try_read(), table.try_write())));
    say!(table.write().map(|_guard| format!("{table:?} {:?} {:?}", table.try_read(), table.try_write())));
    say!(format!("{:>6}", shorten(table.read().unwrap())), table.write().unwrap().to_string(), RwLock::<u8>::default());
    say!(quietly(|| table.read().map(|_guard| panic!())).is_err(), table.is_poisoned());
    say!(quietly(|| table.write().map(RwLockWriteGuard::downgrade).map(|_guard| panic!())).is_err(), table.is_poisoned());
    say!(quietly(|| table.write().map(|_guard| panic!())).is_err(), table, table.read(), table.try_write(), table.get_mut());
    table.clear_poison();
    say!(table.into_inner());

    let slice: Arc<Mutex<[u8]>> = Arc::new(Mutex::new([1, 2]));
    let object: Box<RwLock<dyn ToString>> = Box::new(RwLock::new(3));
    say!(slice, object.read().unwrap().to_string());

    let (sender, receiver) = mpsc::channel();
    say!(sender, receiver, receiver.iter(), receiver.try_iter(), receiver.try_recv(), receiver.recv_timeout(MS));
    say!(sender.send(1), sender.clone().send(2), sender.send(3), receiver.recv_timeout(Duration::ZERO));
    drop(sender);
    say!(IntoIterator::into_iter(&receiver).next(), receiver.try_recv(), receiver.try_recv(), receiver.recv());
    say!(receiver.recv_timeout(Duration::MAX), receiver.into_iter());
    let (sender, receiver) = mpsc::sync_channel(1);
    say!(sender, sender.try_send(()), sender.clone().try_send(()), receiver.recv(), sender.send(()));
    drop(receiver);
    say!(sender.try_send(()), sender.send(()));

    let builder = thread::Builder::new().name("child".into()).stack_size(0);
    let child = builder.spawn(|| (thread::park(), thread::current().name().map(String::from))).unwrap();
    child.thread().unpark();
    say!(child, child.thread().name(), child.thread().id() == thread::current().id(), child.join().ok());
    say!(thread::spawn(|| thread::current().name().is_none()).join().ok(), thread::panicking());
    say!(thread::sleep_ms(1), thread::park_timeout_ms(1), thread::available_parallelism().is_ok());
    thread::scope(|scope| say!(format!("{scope:?}")[..56].to_string(), scope.spawn(|| ())));
    let abandon = || std::panic::resume_unwind(Box::new(()));
    say!(crate::support::panic_of(|| thread::scope(|scope| drop(scope.spawn::<_, ()>(abandon)))));
    say!(thread::scope(|scope| scope.spawn::<_, ()>(abandon).join().is_err()));
    said
}

/// Whether each type has each auto trait, over contents of every kind.
pub fn traits() -> Vec<(String, &'static str, bool)> {
    let mut found = Vec::new();
    macro_rules! probe {
        ($type:ty; $($trait:ident)*) => {$({
            // An inherent constant wins over a trait's, but exists only if its bound holds.
            struct Probe<T>(PhantomData<T>);
            #[allow(dead_code)]
            trait Lacks { const HAS: bool = false; }
            impl<T> Lacks for Probe<T> {}
            #[allow(dead_code)]
            impl<T: $trait> Probe<T> { const HAS: bool = true; }
            found.push((std::any::type_name::<$type>().to_string(), stringify!($trait), Probe::<$type>::HAS));
        })*};
    }
    macro_rules! types {
        ($($type:ty),*) => {$(probe!($type; Send Sync Unpin UnwindSafe RefUnwindSafe);)*};
    }
    macro_rules! holding {
        ($($t:ty),*) => {$(
            types!(Mutex<$t>, sync::MutexGuard<'static, $t>, RwLock<$t>, RwLockReadGuard<'static, $t>);
            types!(RwLockWriteGuard<'static, $t>, mpsc::Sender<$t>, mpsc::SyncSender<$t>, mpsc::Receiver<$t>);
            types!(mpsc::Iter<'static, $t>, mpsc::TryIter<'static, $t>, mpsc::IntoIter<$t>, thread::JoinHandle<$t>);
            types!(thread::ScopedJoinHandle<'static, $t>);
        )*};
    }
    holding!(u8, Cell<u8>, Rc<u8>, std::sync::MutexGuard<'static, u8>, &'static mut u8, PhantomPinned);
    types!(Condvar, Barrier, sync::BarrierWaitResult, sync::WaitTimeoutResult);
    types!(thread::Thread, thread::ThreadId, thread::Builder, thread::Scope<'static, 'static>);
    found
}
