//! Segment files that are changed from outside.

use std::fs;

use crate::support::*;

/// Damages the first of two segments in each way, and restores it.
fn damage_and_restore(flags: &[&'static str], while_stopped: bool) {
    let mut site = Site::with(flags);
    site.append(&(rows(0, 300, 1) + &rows(1, 300, 2)));
    let whole = site.client.query(&scan()).unwrap();
    let names = site.list("data/segments");
    let paths: Vec<_> = names.iter().map(|name| site.path("data/segments").join(name)).collect();
    let [good, other] = [0, 1].map(|number| fs::read(&paths[number]).unwrap());
    let flipped = |position: usize| {
        let mut bytes = good.clone();
        bytes[position] ^= 4;
        Some(bytes)
    };
    let mut second_day = totals_query("t");
    second_day["intervals"] = "2024-01-02/2024-01-03".into();

    let cut = |length: usize| Some(good[..length].to_vec());
    let (middle, end) = (good.len() / 2, good.len() - 20);
    for damaged in [flipped(middle), flipped(0), flipped(end), cut(middle), cut(0), Some(other), None] {
        if while_stopped {
            site.node.kill();
        }
        match damaged {
            Some(bytes) => fs::write(&paths[0], bytes).unwrap(),
            None => fs::remove_file(&paths[0]).unwrap(),
        }
        if while_stopped {
            site.restart();
        }
        assert_error(site.client.post("/druid/v2", &scan()).unwrap(), 500, &[&names[0]]);
        assert_eq!(site.client.query(&second_day).unwrap()[0]["result"]["n"], 600);
        fs::write(&paths[0], &good).unwrap();
        assert_eq!(site.client.query(&scan()).unwrap(), whole);
    }
}

#[test]
fn while_running() {
    damage_and_restore(&[], false);
}

#[test]
fn while_stopped() {
    damage_and_restore(&[], true);
}

#[test]
fn while_held_in_memory() {
    damage_and_restore(&["--segments-in-memory"], false);
}

#[test]
fn replacing_the_rows_of_a_lost_file_heals_it() {
    let site = Site::new();
    site.append(&rows(0, 3, 1));
    fs::remove_file(site.path("data/segments").join(&site.list("data/segments")[0])).unwrap();
    assert_error(site.client.post("/druid/v2", &scan()).unwrap(), 500, &["t_2024-01-01"]);
    site.write("again.json", rows(0, 3, 1));
    succeeded(site.load(&["again.json", "--replace"]));
    assert_eq!(site.totals(), (3, 3));
}

#[test]
fn an_older_segment_of_the_same_shape_is_not_served() {
    let site = Site::new();
    for value in [1, 2] {
        site.client.run_task(&task(&rows(0, 1, value), false)).unwrap();
    }
    let (dir, names) = (site.path("data/segments"), site.list("data/segments"));
    assert_eq!(site.totals(), (1, 2));
    fs::copy(dir.join(&names[0]), dir.join(&names[1])).unwrap();
    assert_error(site.client.post("/druid/v2", &scan()).unwrap(), 500, &[&names[1], "not the one"]);
}
