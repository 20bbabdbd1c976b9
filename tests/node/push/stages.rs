//! From memory to parts to segments, through restarts, damage and the work that acts on segments.

use std::fs;
use std::path::PathBuf;

use super::*;

const COORDINATOR: &str = "/druid/coordinator/v1/datasources/t";

fn parts(site: &Site) -> Vec<PathBuf> {
    let tails = fs::read_dir(site.path("data/realtime")).unwrap().flatten();
    let files = tails.flat_map(|tail| fs::read_dir(tail.path()).into_iter().flatten().flatten());
    files.map(|file| file.path()).filter(|path| path.extension().is_some_and(|it| it == "part")).collect()
}

/// A node with 300 events in three parts, and 7 in memory.
fn persisted() -> Site {
    let site = Site::with(&["--persist-rows", "100"]);
    for day in 0..3 {
        push(&site.client, &rows(day, 100, 1));
        await_figure(&site.client, "/realtime/persists", |count| count > day);
    }
    push(&site.client, &rows(0, 7, 1));
    site
}

fn answers(site: &Site) -> Vec<Value> {
    let with = |fields: Value| {
        let mut query = totals_query("t");
        query.as_object_mut().unwrap().extend(fields.as_object().unwrap().clone());
        site.client.query(&query).unwrap()
    };
    vec![
        with(json!({"granularity": "day"})),
        with(json!({"intervals": "2024-01-02/2024-01-02T00:00:00.050", "granularity": "day"})),
        with(
            json!({"queryType": "groupBy", "dimensions": ["name"], "filter": {"type": "like", "dimension": "name", "pattern": "%3"}}),
        ),
        columns(site, &["__time", "name", "n"]),
    ]
}

#[test]
fn a_part_that_is_changed_after_it_was_read_gets_into_no_answer_and_no_segment() {
    for is_handed_off in [false, true] {
        let site = persisted();
        let expected = answers(&site);
        for path in parts(&site) {
            let file = fs::File::options().write(true).open(path).unwrap();
            let length = file.metadata().unwrap().len();
            file.set_len(16).and_then(|()| file.set_len(length)).unwrap();
        }
        if is_handed_off {
            site.client.hand_off("t").unwrap();
        }
        assert_eq!(answers(&site), expected);
    }
}

#[test]
fn answers_are_the_same_in_memory_on_disk_after_a_restart_and_in_segments() {
    let mut site = persisted();
    push(&site.client, &rows(5, 1, 1));
    let expected = answers(&site);
    assert_eq!((site.totals(), expected[0].as_array().unwrap().len()), ((308, 308), 6));

    site.restart();
    assert_eq!(answers(&site), expected);
    assert_eq!(["parts", "persists"].map(|name| figure(&site.client, &format!("/realtime/{name}"))), [3, 0]);

    site.client.hand_off("t").unwrap();
    assert_eq!((answers(&site), site.list("data/segments").len()), (expected.clone(), 4));
    wait_until("the parts to be deleted", || site.list("data/realtime").is_empty()).unwrap();
    await_figure(&site.client, "/journal/bytes", |bytes| bytes == 0);
    site.restart();
    assert_eq!(answers(&site), expected);
}

#[test]
fn time_alone_persists_and_hands_off() {
    let site = Site::with(&["--persist-every", "10ms"]);
    push(&site.client, &rows(0, 1, 1));
    await_figure(&site.client, "/realtime/parts", |parts| parts == 1);
    let site = Site::with(&["--handoff-every", "10ms"]);
    push(&site.client, &rows(0, 1, 1));
    await_figure(&site.client, "/realtime/handoffs", |handoffs| handoffs == 1);
    assert_eq!((site.totals(), site.list("data/segments").len()), ((1, 1), 1));
}

#[test]
fn parts_that_a_crash_has_damaged_are_read_again_from_the_journal() {
    let mut site = persisted();
    let expected = answers(&site);
    let harms: [fn(&PathBuf); 4] = [
        |part| fs::write(part, b"").unwrap(),
        |part| fs::write(part, vec![0; fs::metadata(part).unwrap().len() as usize]).unwrap(),
        |part| fs::remove_file(part).unwrap(),
        |part| fs::write(part.with_file_name("manifest"), b"nonsense").unwrap(),
    ];
    for harm in harms {
        wait_until("a part", || !parts(&site).is_empty()).unwrap();
        site.node.kill();
        parts(&site).iter().for_each(harm);
        site.restart();
        assert_eq!(answers(&site), expected);
    }
}

#[test]
fn a_part_that_rots_under_a_running_node_is_read_again() {
    use std::os::unix::fs::FileExt;
    for hands_off_first in [false, true] {
        let site = persisted();
        for part in parts(&site) {
            let length = fs::metadata(&part).unwrap().len() as usize;
            fs::OpenOptions::new().write(true).open(part).unwrap().write_all_at(&vec![7; length], 0).unwrap();
        }
        if hands_off_first {
            site.client.hand_off("t").unwrap();
        }
        assert_eq!(columns(&site, &["name"]).as_array().unwrap().len(), 307);
        assert_eq!(site.totals(), (307, 307));
        assert_says(&site.node.log(), &["damaged"]);
    }
}

#[test]
fn a_lost_journal_is_never_taken_for_an_empty_one() {
    let mut site = persisted();
    site.node.kill();
    let refusal = |site: &Site| format!("{:#}", start(&site.path("data"), &[]).err().unwrap());
    for (name, complaint) in [("data/journal", "is gone; restore it"), ("data/metadata", "holds events")] {
        fs::rename(site.path(name), site.path("aside")).unwrap();
        assert_says(&refusal(&site), &[complaint]);
        fs::rename(site.path("aside"), site.path(name)).unwrap();
    }
    site.restart();
    assert_eq!(site.totals(), (307, 307));
}

#[test]
fn a_replacement_hides_the_events_from_before_it_began_and_no_others() {
    let site = Site::new();
    push(&site.client, &(rows(0, 2, 1) + &rows(1, 1, 10)));
    let mut upload = site.hold("replacing", "replace=days", "reading");
    push(&site.client, &rows(0, 1, 100));
    upload.send(&rows(0, 1, 1000)).unwrap();
    upload.finish().unwrap();
    assert_eq!(upload.answer().unwrap().0, 200);
    assert_eq!(site.totals(), (3, 1110));
    site.client.hand_off("t").unwrap();
    assert_eq!(site.totals(), (3, 1110));
}

#[test]
fn dropping_a_data_source_hides_its_unpublished_events_too() {
    let site = Site::new();
    push(&site.client, &rows(0, 2, 1));
    accepted(site.client.delete(COORDINATOR).unwrap());
    assert_eq!((site.totals(), site.client.get("/druid/v2/datasources").unwrap().1), ((0, 0), json!([])));
    push(&site.client, &rows(0, 1, 5));
    assert_eq!((site.totals(), site.client.get("/druid/v2/datasources").unwrap().1), ((1, 5), json!(["t"])));
}
