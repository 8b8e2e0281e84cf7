//! One program, compiled against std and against setpark, must say the same things.

use crate::support::everywhere;

macro_rules! ported {
    ($name:ident, $root:ident) => {
        #[allow(deprecated)]
        mod $name {
            use $root::{sync, thread};
            include!("ported.rs");
        }
    };
}
ported!(on_std, std);
ported!(on_setpark, setpark);

#[test]
fn a_ported_program_behaves_the_same() {
    let expected = on_std::transcript();
    assert!(expected.len() > 40);
    everywhere(|_| on_setpark::transcript().iter().zip(&expected).for_each(|(ours, std)| assert_eq!(ours, std)));
}

#[test]
fn each_type_has_the_auto_traits_of_stds() {
    let mut differences = Vec::new();
    for ((name, what, ours), (_, _, std)) in on_setpark::traits().into_iter().zip(on_std::traits()) {
        // More unwind safety breaks no port, but more `Send` or `Sync` could be unsound.
        if ours != std && (std || ["Send", "Sync"].contains(&what)) {
            differences.push(format!("{name}: {what} is {ours}"));
        }
    }
    assert_eq!(differences, [""; 0]);
}
