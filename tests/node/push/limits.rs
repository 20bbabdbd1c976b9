//! What keeps the journal, the memory and the disk bounded.

use super::*;

#[test]
fn a_nearly_full_disk_refuses_pushes_and_empties_the_journal() {
    let mut site = Site::new();
    push(&site.client, &rows(0, 2, 1));
    site.node.kill();
    let node = start(&site.path("data"), &["--disk-reserve", "1000000T"]).unwrap();
    let (status, answer, headers) = node.client().post_with(EVENTS, &[], rows(0, 1, 1).as_bytes()).unwrap();
    assert_absent((status, answer), 503, &["nearly full", "--disk-reserve"]);
    assert!(headers.contains_key("retry-after"));
    let status = std::process::Command::new(BINARY).args(["cluster", "status", "--url", node.url()]).output();
    let status = succeeded(status.unwrap());
    assert!(status.contains("its disk is nearly full") && !status.contains("healthy"), "{status}");
    await_figure(&node.client(), "/journal/bytes", |bytes| bytes == 0);
    assert_eq!(totals(&node.client(), "t"), (2, 2));
    drop(node);
    site.restart();
    push(&site.client, &rows(0, 1, 1));
    assert_eq!(site.totals(), (3, 3));
}

#[test]
fn a_journal_that_cannot_be_handed_off_fills_up_and_loses_nothing() {
    let mut site = Site::with(&["--journal-size", "40K", "--capacity", "1"]);
    let send = || site.client.post_with(EVENTS, &[], rows(0, 1, 1).as_bytes()).unwrap();
    let mut answers = std::iter::repeat_with(send).take(100).enumerate();
    let (count, (status, answer, headers)) = answers.find(|(_, (status, ..))| *status != 200).unwrap();
    assert_absent((status, answer), 429, &["--journal-size", "handoff"]);
    assert!(headers.contains_key("retry-after"));
    assert_eq!(site.totals().0, count as u64);
    assert_says(&site.client.hand_off("t").unwrap_err().to_string(), &["503", "--capacity"]);

    site.node.kill();
    let node = start(&site.path("data"), &["--journal-size", "40K"]).unwrap();
    await_figure(&node.client(), "/realtime/handoffs", |handoffs| handoffs > 0);
    assert_eq!(totals(&node.client(), "t").0, count as u64);
}

#[test]
fn a_push_that_could_never_fit_is_not_told_to_wait() {
    let site = Site::with(&["--memory", "128M"]);
    // The body and its text each fit in the memory for pushes, and together they do not.
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::none());
    std::io::Write::write_all(&mut encoder, "\n".repeat(4 << 20).as_bytes()).unwrap();
    assert_absent(site.client.push("t", None, &encoder.finish().unwrap()).unwrap(), 413, &["--memory"]);
}

#[test]
fn an_idle_stream_does_not_pin_the_journal_behind_a_busy_one() {
    let site = Site::with(&["--journal-size", "200K"]);
    accepted(site.client.push("idle", None, rows(0, 1, 1).as_bytes()).unwrap());
    // Each counts as 4 KiB or more, so together they are several journals.
    for _ in 0..200 {
        wait_until("room", || site.client.push("t", None, rows(0, 1, 1).as_bytes()).unwrap().0 != 429)
            .unwrap();
    }
    assert_eq!((site.totals(), totals(&site.client, "idle")), ((200, 200), (1, 1)));
    let published = site.client.get("/druid/coordinator/v1/metadata/datasources/idle/segments").unwrap().1;
    assert_eq!(published.as_array().unwrap().len(), 1);
}

#[test]
fn events_in_thousands_of_intervals_make_one_part_and_a_bounded_number_of_segments() {
    let site = Site::with(&["--persist-rows", "3000"]);
    push(&site.client, &(0..3000).map(|day| rows(day, 1, 1)).collect::<String>());
    await_figure(&site.client, "/realtime/parts", |parts| parts == 1);
    site.client.hand_off("t").unwrap();
    assert_eq!(site.totals(), (3000, 3000));
    assert!(site.list("data/segments").len() <= 500);
}

#[test]
fn many_streams_stay_within_the_memory_for_events() {
    // A twentieth of the memory, and one batch.
    const BUFFER_BYTES_MAX: u64 = (128 << 20) / 20 + (1 << 20);
    let (site, body) = (Site::with(&["--memory", "128M"]), rows(0, 5000, 1));
    let names = Vec::from_iter((0..8).map(|number| format!("s{number}")));
    for name in names.iter().cycle().take(160) {
        wait_until("room", || site.client.push(name, None, body.as_bytes()).unwrap().0 != 429).unwrap();
        assert!(figure(&site.client, "/realtime/bufferedBytes") <= BUFFER_BYTES_MAX);
    }
    names.iter().for_each(|name| assert_eq!(totals(&site.client, name), (100_000, 100_000)));
    assert!(figure(&site.client, "/realtime/persists") > 0);
}
