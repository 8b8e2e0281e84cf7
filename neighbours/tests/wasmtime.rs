//! wasmtime catches traps with signal handlers, and wants a large signal stack on each thread.

use setpark_neighbours::{on_100_threads, start_setpark_if_first};
use wasmtime::{Config, Engine, Instance, Module, Store, Trap};

/// Each function counts down from its argument, so that ticks land in compiled code, and then traps in its own way.
const MODULE: &str = r#"(module
    (memory 1)
    (func $count (param i32) (loop (br_if 0 (local.tee 0 (i32.sub (local.get 0) (i32.const 1))))))
    (func $recurse (call $recurse))
    (func (export "load") (param i32) (call $count (local.get 0)) (drop (i32.load (i32.const 100000))))
    (func (export "halt") (param i32) (call $count (local.get 0)) unreachable)
    (func (export "divide") (param i32) (call $count (local.get 0)) (drop (i32.div_u (local.get 0) (i32.load (i32.const 0)))))
    (func (export "recurse") (param i32) (call $count (local.get 0)) (call $recurse)))"#;

const TRAPS: [(&str, Trap); 4] = [
    ("load", Trap::MemoryOutOfBounds),
    ("halt", Trap::UnreachableCodeReached),
    ("divide", Trap::IntegerDivisionByZero),
    ("recurse", Trap::StackOverflow),
];

#[test]
fn each_trap_reaches_its_own_thread() {
    start_setpark_if_first();
    // A trap records every frame, which takes an unoptimised wasmtime a long time on a deep stack.
    let engine = Engine::new(Config::new().max_wasm_stack(32 << 10)).unwrap();
    let module = Module::new(&engine, MODULE).unwrap();
    let preemptions = on_100_threads(|| {
        let mut store = Store::new(&engine, ());
        let instance = Instance::new(&mut store, &module, &[]).unwrap();
        for (name, trap) in TRAPS.into_iter().cycle().take(8) {
            let error =
                instance.get_typed_func::<i32, ()>(&mut store, name).unwrap().call(&mut store, 500_000).unwrap_err();
            assert_eq!(error.downcast_ref::<Trap>(), Some(&trap));
            setpark::thread::yield_now();
        }
    });
    println!("{preemptions} preemptions");
    assert_ne!(preemptions, 0);
}
