//! Commands that depend on which nodes keep the files.

use dolmen_metadata::{Catalog, Command, Leaving, NodeInfo, Refusal};

#[test]
fn a_command_for_other_keepers_is_refused() {
    let mut catalog = Catalog::default();
    for (node, capacity) in [(1, 9), (2, 9), (3, 0)] {
        let info = NodeInfo { peer_address: format!("{node}:1"), capacity, ..NodeInfo::default() };
        catalog.apply(Command::Register { node, info }).unwrap();
    }
    let guarded = |keepers: &[u64]| Command::IfKeepers {
        keepers: keepers.into(),
        then: Command::MarkUnused { keys: Vec::new() }.into(),
    };
    assert_eq!(catalog.apply(guarded(&[1])), Err(Refusal::OtherKeepers));
    catalog.apply(Command::Retire { node: 2, leaving: Leaving::Draining }).unwrap();
    assert_eq!((catalog.apply(guarded(&[1, 2])), catalog.edits()), (Err(Refusal::OtherKeepers), 0));
    catalog.apply(Command::Stay { node: 2 }).unwrap();
    assert_eq!((catalog.apply(guarded(&[1, 2])), catalog.edits()), (Ok(()), 1));

    catalog.apply(Command::Retire { node: 2, leaving: Leaving::Forced }).unwrap();
    assert_eq!(catalog.apply(Command::Stay { node: 2 }), Err(Refusal::Removed(2)));
}
