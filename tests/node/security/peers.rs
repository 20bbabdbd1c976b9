//! Three nodes with a key and users.

use dolmen_jepsen::{Cluster, wait_until};
use tempfile::TempDir;

use super::*;

#[test]
fn a_secured_cluster_works_and_lets_no_other_node_in() {
    let dir = TempDir::new().unwrap();
    let path = |name: &str| dir.path().join(name).to_str().unwrap().to_owned();
    for name in ["key", "other"] {
        succeeded(std::process::Command::new(BINARY).args(["keygen", &path(name)]).output().unwrap());
    }
    std::fs::write(path("password"), PASSWORD).unwrap();
    let own = ["--cluster-key", &path("key"), "--admin-password-file", &path("password")];
    let mut cluster = Cluster::lay_out(BINARY.as_ref(), &["--memory", "1G"], &[&own[..]; 3]).unwrap();
    cluster.hosts.iter_mut().for_each(|host| host.authorization = Some(basic("admin", PASSWORD)));
    cluster.start_all().unwrap();
    cluster.await_healthy().unwrap();
    cluster[0].client().run_task(&task(&rows(0, 1000, 1), true)).unwrap();
    ok(cluster[1].client().push("t", None, rows(1, 10, 1).as_bytes()));

    // Once a change is answered, it holds on every node.
    let user = format!("{USERS}/user");
    ok(cluster[0].client().put(&user, &json!({"rights": {"all": "read"}})));
    let token = ok(cluster[1].client().post(&format!("{user}/tokens"), &json!({})));
    let bearer = format!("Bearer {}", token["token"].as_str().unwrap());
    let readers: Vec<_> = cluster.hosts.iter().map(|host| client(&host.url(), &bearer)).collect();
    readers.iter().for_each(|reader| assert_eq!(totals(reader, "t"), (1010, 1010)));
    ok(cluster[2].client().put(&user, &json!({"rights": {}})));
    readers.iter().for_each(|reader| assert_eq!(reader.post("/druid/v2", &scan()).unwrap().0, 403));

    for (flags, words) in
        [(&[][..], "it has a cluster key"), (&["--cluster-key", &path("other")], "another cluster key")]
    {
        let host = cluster.add(flags).unwrap();
        let stranger = cluster[host].spawn().unwrap();
        wait_until(words, || stranger.log().contains(words)).unwrap();
    }
    cluster.await_healthy().unwrap();

    // Credentials need no quorum.
    cluster.await_settled().unwrap();
    (0..2).for_each(|host| cluster[host].kill());
    cluster[2].start().unwrap();
    assert_eq!(ok(cluster[2].client().get(ME))["user"], "admin");
    assert_eq!(Client::new(&cluster[2].url()).get(ME).unwrap().0, 401);
}
