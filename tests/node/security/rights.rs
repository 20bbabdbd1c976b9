//! Rights on what a body names, lists, and what users may do to users.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;

use dolmen_jepsen::wait_until;

use super::*;

const COORDINATOR: &str = "/druid/coordinator/v1";

fn into(data_source: &str, mut task: Value) -> Value {
    task["spec"]["dataSchema"]["dataSource"] = data_source.into();
    task
}

#[test]
fn a_user_sees_and_changes_only_its_data_sources() {
    let site = secured();
    for name in ["t", "hidden"] {
        site.client.run_task(&into(name, task(&rows(0, 3, 1), true))).unwrap();
        ok(site.client.post(&format!("{COORDINATOR}/rules/{name}"), &json!([{"type": "loadForever"}])));
    }
    let user = add_user(&site, "user", json!({"dataSources": {"t": "write"}}));
    assert_eq!(totals(&user, "t"), (3, 3));

    let inner =
        json!({"queryType": "groupBy", "dataSource": "hidden", "intervals": ALWAYS, "granularity": "all"});
    let mut middle = inner.clone();
    middle["dataSource"] = json!({"type": "query", "query": inner});
    let union = json!({"type": "union", "dataSources": ["t", "hidden"]});
    for source in [json!("hidden"), union, json!({"type": "query", "query": middle})] {
        let mut query = totals_query("t");
        query["dataSource"] = source;
        assert_refused(user.post("/druid/v2", &query), 403, "the right read on the data source");
    }

    let lists = ["datasources?full", "metadata/datasources", "metadata/segments", "rules", "loadstatus?full"];
    let lists = lists.map(|list| format!("{COORDINATOR}/{list}"));
    for list in lists.iter().map(String::as_str).chain(["/druid/v2/datasources", TASKS]) {
        let (seen, all) = (ok(user.get(list)).to_string(), ok(site.client.get(list)).to_string());
        assert!(
            seen.contains("\"t\"") && !seen.contains("hidden") && all.contains("hidden"),
            "{list}: {seen}"
        );
    }

    let reading = |source: Value| {
        let mut task = task("", true);
        task["spec"]["ioConfig"]["inputSource"] = source;
        task
    };
    // They are too many for a task, so even a broken guard would send nothing.
    let buckets = Vec::from_iter((0..20).map(|number| format!("s3://bucket-{number}/")));
    site.write("rows.json", rows(0, 1, 1));
    for (task, words) in [
        (into("hidden", task(&rows(0, 1, 1), true)), "right write"),
        (reading(json!({"type": "druid", "dataSource": "hidden", "interval": ALWAYS})), "right read"),
        (reading(json!({"type": "local", "files": [site.path("rows.json")]})), "--allow-dirs"),
        (reading(json!({"type": "s3", "prefixes": buckets})), "keys of its own"),
        (json!({"type": "kill", "dataSource": "t", "interval": ALWAYS}), "right admin"),
        (json!({"type": "compact", "dataSource": "hidden", "interval": ALWAYS}), "right write"),
    ] {
        assert_refused(user.post(TASK, &task), 403, words);
    }
    user.run_task(&task(&rows(0, 1, 1), true)).unwrap();
    assert_eq!((site.totals(), totals(&site.client, "hidden")), ((4, 4), (3, 3)));
    assert_refused(user.delete("/druid/v2/id?user=admin"), 403, "right admin");

    // A refusal reaches a client that sends all of a large body first.
    let (status, body) = user.push("hidden", None, &vec![b' '; 8 << 20]).unwrap();
    assert_eq!((status, &body["outcome"]), (403, &json!("absent")));
}

#[test]
fn passwords_and_tokens_work_until_they_are_changed() {
    let mut site = secured();
    let (url, own) = (site.node.url().to_owned(), format!("{USERS}/user"));
    let user = add_user(&site, "user", json!({"dataSources": {"t": "read"}}));
    assert_eq!(
        ok(user.get(ME)),
        json!({"user": "user", "rights": {"all": null, "dataSources": {"t": "read"}}})
    );
    for wrong in [
        basic("user", "open: sesame"),
        basic("nobody", PASSWORD),
        basic("", ""),
        "Basic !".into(),
        "?".into(),
    ] {
        assert_eq!(client(&url, &wrong).get(ME).unwrap().0, 401, "{wrong}");
    }

    let latin_1 = Vec::from_iter(format!("user:{PASSWORD}").chars().map(|letter| letter as u8));
    ok(client(&url, &format!("Basic {}", base64::engine::general_purpose::STANDARD.encode(latin_1))).get(ME));

    let tokens = format!("{own}/tokens");
    let [lasting, brief, revoked] = [json!({"label": "a"}), json!({"expiresInSeconds": 1}), json!({})]
        .map(|form| ok(user.post(&tokens, &form)));
    let bearer =
        |url: &str, token: &Value| client(url, &format!("Bearer {}", token["token"].as_str().unwrap()));
    assert_eq!(ok(bearer(&url, &revoked).get(ME))["user"], "user");
    assert_refused(bearer(&url, &lasting).post(&tokens, &json!({})), 403, "a token cannot");
    assert_refused(
        bearer(&url, &lasting).put(&own, &json!({"password": "taken over"})),
        403,
        "a token cannot",
    );
    ok(bearer(&url, &revoked).delete(&format!("{tokens}/{}", revoked["id"].as_str().unwrap())));
    assert_refused(bearer(&url, &revoked).get(ME), 401, "revoked");
    let forged = json!({"token": format!("dolmen_{}_guess", lasting["id"].as_str().unwrap())});
    assert_refused(bearer(&url, &forged).get(ME), 401, "wrong");
    wait_until("the token to expire", || bearer(&url, &brief).get(ME).unwrap().0 == 401).unwrap();

    assert_refused(user.put(&own, &json!({"rights": {"all": "admin"}})), 403, "right admin");
    ok(user.put(&own, &json!({"password": "another one"})));
    assert_refused(user.get(ME), 401, "wrong");

    site.restart();
    let (url, admin) = (site.node.url(), client(site.node.url(), &basic("admin", PASSWORD)));
    assert_eq!(site.client.get(ME).unwrap().0, 401);
    assert_eq!(ok(client(url, &basic("user", "another one")).get(ME))["rights"]["dataSources"]["t"], "read");
    assert_eq!(ok(bearer(url, &lasting).get(ME))["user"], "user");
    let listed = ok(admin.get(USERS));
    assert_eq!(listed[1]["tokens"], json!([{"id": lasting["id"], "label": "a", "expires": null}]));
    assert!(!listed.to_string().contains("argon2"), "{listed}");
    ok(admin.delete(&own));
    assert_refused(bearer(url, &lasting).get(ME), 401, "revoked");
}

#[test]
fn a_bad_user_is_refused_with_the_cause() {
    let site = Site::new();
    assert_eq!(ok(site.client.get(ME))["user"], Value::Null);
    for (name, form, words) in [
        ("a", json!({"password": PASSWORD, "rights": {"all": "write"}}), "the right admin"),
        ("a", json!({"rights": {"all": "admin"}}), "must have a password"),
        ("a:b", json!({}), "cannot name a user"),
        ("a", json!({"password": "short"}), "at least 8"),
        ("a", json!({"rights": {"dataSources": {"*": "read"}}}), "`all`"),
        ("a", json!({"roles": []}), "roles"),
        ("a", json!({"rights": {"dataSources": {"t": "own"}}}), "own"),
        ("a", json!({"rights": {"dataSources": {"_default": "admin"}}}), "_default"),
    ] {
        assert_refused(site.client.put(&format!("{USERS}/{name}"), &form), 400, words);
    }
    assert_refused(site.client.post(&format!("{USERS}/a/tokens"), &json!({})), 404, "no user");
    assert_eq!(ok(site.client.get(USERS)), json!([]));
}

#[test]
fn a_request_that_is_kept_open_does_not_bring_its_user_back() {
    let site = secured();
    add_user(&site, "user", json!({"all": "admin"}));
    let form = json!({"password": PASSWORD}).to_string();
    let mut socket = TcpStream::connect(site.node.url().trim_start_matches("http://")).unwrap();
    let headers = format!("authorization: {}\r\ncontent-length: {}", basic("user", PASSWORD), form.len());
    write!(
        socket,
        "PUT {USERS}/user HTTP/1.1\r\nhost: localhost\r\nexpect: 100-continue\r\n{headers}\r\n\r\n"
    )
    .unwrap();
    let mut lines = BufReader::new(socket.try_clone().unwrap()).lines().map(Result::unwrap);
    assert_eq!(lines.next().unwrap(), "HTTP/1.1 100 Continue");
    ok(site.client.delete(&format!("{USERS}/user")));
    socket.write_all(form.as_bytes()).unwrap();
    assert_eq!(lines.nth(1).unwrap(), "HTTP/1.1 401 Unauthorized");
    assert_refused(site.client.get(&format!("{USERS}/user")), 404, "no user");
}
