//! Lookups on every node, and in backups.

use serde_json::json;

use super::rescue::*;
use super::*;
use crate::lookups::{INTROSPECT, LOOKUPS, spec};

#[test]
fn a_lookup_is_on_every_node_once_it_is_answered_and_comes_back_from_a_backup() {
    let mut cluster = three(&[]);
    append_days(&cluster, 0, 0..3, 1);
    let show = |cluster: &Cluster, host: usize| {
        cluster[host].client().get(&format!("{INTROSPECT}/names")).unwrap().1
    };
    for version in 0..6 {
        let map = json!({"row 0": format!("version {version}")});
        let route = format!("{LOOKUPS}/config/__default/names");
        assert_eq!(
            cluster[version % 3].client().post(&route, &spec(&version.to_string(), map.clone())).unwrap().0,
            202
        );
        assert_eq!(show(&cluster, (version + 1) % 3), map);
    }

    let backup = place(&cluster, "backup");
    succeeded(back_up(&cluster[1], &backup, &[]));
    wipe_all(&mut cluster);
    succeeded(restore(&cluster[0], &backup, &[]));
    cluster[0].start().unwrap();
    assert_eq!(show(&cluster, 0), json!({"row 0": "version 5"}));
}
