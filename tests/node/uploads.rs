//! The upload route, when the request or the node goes wrong.

use std::fs;

use serde_json::Value;

use crate::support::*;

const ROUTE: &str = "/dolmen/v1/datasources/t/load";
const FORM: &str = "multipart/form-data; boundary=edge";

fn part(attributes: &str, text: &str) -> String {
    format!("--edge\r\nContent-Disposition: form-data; {attributes}\r\n\r\n{text}\r\n")
}

#[test]
fn a_connection_cut_after_whole_rows_loads_nothing() {
    let site = Site::new();
    let mut upload = site.hold("cut", "", "reading");
    upload.send(&rows(0, 40_000, 1)).unwrap();
    site.await_report("cut", |report| report["rowStats"]["buildSegments"]["processed"] != 0);
    drop(upload);
    assert_says(&site.await_failure("cut"), &["cut off"]);
    assert_eq!(site.totals(), (0, 0));
    site.await_only(&[]);
}

#[test]
fn a_form_cut_at_any_byte_loads_nothing() {
    let site = Site::new();
    let file = part(r#"name="f"; filename="a""#, &rows(0, 1, 1));
    let form = format!("{file}{file}--edge--");
    for length in 0..form.len() {
        assert_error(
            site.client.post_bytes(ROUTE, FORM, &form.as_bytes()[..length]).unwrap(),
            400,
            &["cut off"],
        );
    }
    assert_eq!(site.totals(), (0, 0));
    assert_eq!(site.client.post_bytes(ROUTE, FORM, form.as_bytes()).unwrap().0, 200);
    assert_eq!(site.totals(), (2, 2));
}

#[test]
fn a_client_that_hangs_up_after_sending_everything_loads_nothing() {
    let site = Site::new();
    let held = [site.hold("a", "", "reading"), site.hold("b", "", "reading")];
    let mut upload = site.hold("interrupted", "", "waiting");
    upload.send(&rows(0, 3, 1)).unwrap();
    upload.finish().unwrap();
    drop(upload);
    assert_says(&site.await_failure("interrupted"), &["cut off"]);
    drop(held);
    site.append(&rows(0, 1, 10));
    assert_eq!(site.totals(), (1, 10));
}

#[test]
fn a_body_that_is_not_files_is_refused() {
    let site = Site::new();
    let text = rows(0, 2, 1);
    assert_error(
        site.client.post_bytes(ROUTE, "text/csv", text.as_bytes()).unwrap(),
        400,
        &["multipart/form-data"],
    );
    let form = part(r#"name="f"; filename="a""#, &text) + &part(r#"name="replace""#, "all") + "--edge--\r\n";
    assert_error(site.client.post_bytes(ROUTE, FORM, form.as_bytes()).unwrap(), 400, &["replace", "URL"]);
    assert_eq!(site.totals(), (0, 0));
}

#[test]
fn text_outside_any_file_is_not_buffered_without_end() {
    let site = Site::new();
    let mut upload = site.hold("endless", "", "reading");
    // The server may close the connection before all of this is sent.
    let _ = upload.send(&format!("\r\n--edge\r\nContent-Disposition: {}", "x".repeat(1 << 20)));
    assert_says(&site.await_failure("endless"), &["is in no file"]);
}

#[test]
fn the_status_tells_whose_fault_a_failure_is() {
    let mut site = Site::new();
    let load = |id: &str, text: &str| {
        let mut upload = site.hold(id, "", "reading");
        upload.send(text).unwrap();
        upload.finish().unwrap();
        upload.answer().unwrap()
    };
    assert_error(load("bad", &(rows(0, 1, 1) + "{\n")), 400, &["upload"]);

    fs::rename(site.path("data/segments"), site.path("away")).unwrap();
    assert_error(load("unstored", &rows(0, 1, 1)), 500, &["cannot store"]);
    fs::rename(site.path("away"), site.path("data/segments")).unwrap();

    let upload = site.hold("unwanted", "", "reading");
    site.client.post(&format!("{TASK}/unwanted/shutdown"), &Value::Null).unwrap();
    assert_error(upload.answer().unwrap(), 409, &["shut down by request"]);

    let upload = site.hold("late", "", "reading");
    assert!(site.node.stop().unwrap().success());
    assert_error(upload.answer().unwrap(), 503, &["the node was shut down"]);
    site.restart();
    assert_says(&site.await_failure("late"), &["the node was shut down"]);
    assert_eq!(site.totals(), (0, 0));
}

#[test]
fn waiting_uploads_count_against_the_memory() {
    let site = Site::with(&["--memory", "128M"]);
    let stage = |number| if number < 2 { "reading" } else { "waiting" };
    let _held: Vec<_> = (0..6).map(|number| site.hold(&format!("t{number}"), "", stage(number))).collect();
    site.write("a.json", rows(0, 1, 1));
    assert_says(&failed(site.load(&["a.json"])), &["too many requests"]);
    assert_eq!(site.totals(), (0, 0));
}
