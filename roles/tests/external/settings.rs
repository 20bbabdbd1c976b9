//! URLs and environment variables. Nothing here sends a request.

use std::path::Path;

use dolmen_roles::{Error, ExternalStorage, Location};

use crate::open;

const AWS_KEYS: [(&str, &str); 2] = [("AWS_ACCESS_KEY_ID", "dummy"), ("AWS_SECRET_ACCESS_KEY", "dummy")];
const ACCOUNT: (&str, &str) = ("AZURE_STORAGE_ACCOUNT_NAME", "account");

fn location(text: &str) -> Location {
    text.parse().unwrap()
}

#[track_caller]
fn refusal(url: &str, vars: &[(&str, &str)]) -> String {
    let error = open(url, vars).err();
    let Some(Error::Invalid(invalid)) = error else { panic!("{url} with {vars:?} gave {error:?}") };
    assert!(!invalid.0.contains("hunter2"), "{invalid}");
    invalid.0
}

#[test]
fn a_place_has_one_spelling() {
    for (text, canonical) in [
        ("/no/such//dir/./", "file:///no/such/dir"),
        ("/no/such/other/../dir", "file:///no/such/dir"),
        ("file://localhost/no/such/dir/", "file:///no/such/dir"),
        ("/no/a b%20#?ü", "file:///no/a%20b%2520%23%3F%C3%BC"),
        ("/", "file:///"),
        ("S3://bucket/", "s3://bucket"),
        ("gs://bucket/a/b c/", "gs://bucket/a/b%20c"),
        ("az://container/%61", "az://container/a"),
    ] {
        assert_eq!(location(text).to_string(), canonical);
        assert_eq!(location(text), location(canonical));
    }
    assert_eq!(location("backup").local_dir(), Some(&*std::env::current_dir().unwrap().join("backup")));
    assert_eq!(location("file:///a%20b").local_dir(), Some(Path::new("/a b")));
    assert_eq!(location("s3://bucket/a").local_dir(), None);
}

#[test]
fn bad_urls_are_refused_and_not_repeated() {
    for (url, complaint) in [
        ("", "must be a path"),
        ("s3:/hunter2", "must be a path"),
        ("ftp://hunter2/x", "not supported"),
        ("s3://user:hunter2@bucket/x", "password"),
        ("s3://user:hunter2/more@bucket/x", "password"),
        ("az://container/x?sig=hunter2", "query"),
        ("s3:///hunter2", "bucket's name"),
        ("s3://bucket/../hunter2", "'..'"),
        ("s3://bucket/%ff", "UTF-8"),
        ("file://hunter2/dir", "absolute path"),
        ("/hunter2\n", "control"),
    ] {
        let message = refusal(url, &[]);
        assert!(message.contains(complaint), "{url}: {message}");
    }
}

#[test]
fn the_machines_credentials_are_opt_in() {
    let half = [("AWS_ACCESS_KEY_ID", "hunter2"), ("AWS_SECRET_ACCESS_KEY", " ")];
    let role = [("AWS_WEB_IDENTITY_TOKEN_FILE", "token"), ("AWS_ROLE_ARN", "role")];
    for (url, vars, variable) in [
        ("s3://b", &[][..], "AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"),
        ("s3://b", &half, "AWS_SECRET_ACCESS_KEY"),
        ("s3://b", &role, "AWS_ACCESS_KEY_ID"),
        ("gs://b", &AWS_KEYS, "GOOGLE_APPLICATION_CREDENTIALS"),
        ("az://b", &[ACCOUNT, ("AZURE_CLIENT_ID", "id")], "AZURE_STORAGE_ACCOUNT_KEY"),
        ("az://b", &[ACCOUNT, ("AZURE_USE_AZURE_CLI", "true")], "AZURE_STORAGE_SAS_TOKEN"),
    ] {
        let message = refusal(url, vars);
        assert!(message.contains(variable) && message.contains("--instance-credentials"), "{message}");
    }
    for url in ["s3://b", "az://b"] {
        ExternalStorage::open_with(&location(url), true, [(ACCOUNT.0.into(), ACCOUNT.1.into())]).unwrap();
    }
}

#[test]
fn each_cloud_takes_its_own_credentials() {
    open("s3://b", &AWS_KEYS).unwrap();
    open("gs://b", &[("GOOGLE_BEARER_TOKEN", "dummy")]).unwrap();
    open("az://b", &[("AZURE_STORAGE_ACCOUNT", "account"), ("AZURE_STORAGE_KEY", "ZHVtbXk=")]).unwrap();
    open(
        "az://b",
        &[ACCOUNT, ("AZURE_CLIENT_ID", "a"), ("AZURE_CLIENT_SECRET", "b"), ("AZURE_TENANT_ID", "c")],
    )
    .unwrap();

    assert!(refusal("az://b", &[("AZURE_STORAGE_TOKEN", "hunter2")]).contains(ACCOUNT.0));
    assert!(refusal("az://b", &[ACCOUNT, ("AZURE_STORAGE_ACCOUNT_KEY", "hunter2!")]).contains("AZURE_"));
    assert!(refusal("gs://b", &[("GOOGLE_APPLICATION_CREDENTIALS", "/no/file")]).contains("/no/file"));
    // A key where its path belongs.
    assert!(
        refusal("gs://b", &[("GOOGLE_SERVICE_ACCOUNT", r#"{"private_key": "hunter2"}"#)]).contains("GOOGLE_")
    );
}

#[test]
fn endpoints_and_other_values_are_checked() {
    let with = |extra: &[(&'static str, &'static str)]| [&AWS_KEYS, extra].concat();
    for endpoint in ["http://127.0.0.1:1", "http://[::1]:1", "http://localhost:1/", "https://s3.invalid"] {
        open("s3://b", &with(&[("AWS_ENDPOINT", endpoint)])).unwrap();
    }
    let plain = ("AWS_ENDPOINT_URL", "http://s3.invalid");
    assert!(refusal("s3://b", &with(&[plain])).contains("AWS_ALLOW_HTTP=true"));
    open("s3://b", &with(&[plain, ("AWS_ALLOW_HTTP", "true")])).unwrap();
    for bad in [
        ("AWS_ENDPOINT", "s3.invalid:9000"),
        ("AWS_ENDPOINT", "https://user:hunter2@s3.invalid"),
        ("AWS_ENDPOINT", "https://s3.invalid/a b"),
        ("AWS_REGION", "us east"),
        ("AWS_SESSION_TOKEN", "hunter2\nmore"),
    ] {
        assert!(refusal("s3://b", &with(&[bad])).contains(bad.0));
    }
}
