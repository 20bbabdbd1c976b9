//! Nodes that found, join and leave a cluster.

use super::*;

#[test]
fn three_founders_share_what_one_loads() {
    let cluster = three(&[]);
    append_days(&cluster, 1, 0..4, 5);
    assert_rows(&cluster, 20);
    let status = await_settled(&cluster);
    assert!(
        status["nodes"].as_array().unwrap().iter().all(|node| node["voter"] == true && node["files"] == 4)
    );
}
