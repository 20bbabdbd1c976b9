//! `dolmen user` and `dolmen token`, and the other commands' credentials.

use super::*;

#[test]
fn users_and_tokens_are_managed_from_the_command_line() {
    let site = Site::new();
    site.write("password", format!("\u{FEFF}{PASSWORD}\r\n"));
    site.write("rows.json", rows(0, 3, 1));
    let run = |line: &str, variables: &[(&str, &str)]| {
        site.command(&Vec::from_iter(line.split(' '))).envs(variables.iter().copied()).output().unwrap()
    };
    let as_admin = |line: &str| run(line, &[("DOLMEN_USER", "admin"), ("DOLMEN_PASSWORD", PASSWORD)]);
    assert_says(&succeeded(run("user list", &[])), &["no users"]);
    succeeded(run("user add admin --admin * --password-file password", &[]));
    assert_says(&failed(run("cluster status", &[])), &["--user", "DOLMEN_TOKEN"]);
    assert_says(&failed(run("load rows.json --datasource t", &[])), &["--user"]);

    succeeded(as_admin("user add loader --read t,u --write t --no-password"));
    assert_says(&failed(as_admin("user add loader --no-password")), &["exists already"]);
    assert_says(&failed(as_admin("user rights nobody --read t")), &["no user"]);
    assert_says(&failed(as_admin("user remove admin")), &["at least one user"]);
    let token = succeeded(as_admin("token create loader --label nightly --expires-in 30d"));
    let id = token.split('_').nth(1).unwrap();
    assert_says(&succeeded(as_admin("user list")), &["admin *", "write t, read u", id, "nightly"]);

    let as_loader = |line: &str| run(line, &[("DOLMEN_TOKEN", &token)]);
    assert_says(&succeeded(as_loader("load rows.json --datasource t")), &["Loaded 3 rows"]);
    assert_says(&failed(as_loader("load rows.json --datasource u")), &["lacks the right write"]);
    assert_says(&failed(as_loader("backup copy")), &["lacks the right admin"]);
    succeeded(as_admin(&format!("token revoke loader {id}")));
    assert_says(&failed(as_loader("load rows.json --datasource t")), &["revoked"]);

    // A cluster that is rebuilt is as closed as it was.
    succeeded(as_admin("backup copy"));
    let mut restore = std::process::Command::new(BINARY);
    succeeded(
        restore.args(["restore", "copy", "--data-dir", "new"]).current_dir(site.path("")).output().unwrap(),
    );
    let restored = start(&site.path("new"), &[]).unwrap();
    assert_eq!(restored.client().get(ME).unwrap().0, 401);
    assert_eq!(totals(&client(restored.url(), &basic("admin", PASSWORD)), "t"), (3, 3));
}
