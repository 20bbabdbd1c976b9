//! What checking a password or a token adds to a query that takes next to no time.

use std::path::Path;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use dolmen_jepsen::Client;
use serde_json::json;

use crate::args::Args;
use crate::measure::median;
use crate::report::Section;
use crate::systems::dolmen::Dolmen;

const RUNS: usize = 3000;
const PASSWORD: &str = "only for this run";

pub fn measure(args: &Args, dir: &Path) -> Result<Section> {
    progress!("Timing credentials.");
    let (open, secured) = (Dolmen::start(&args.dolmen, dir)?, Dolmen::start(&args.dolmen, dir)?);
    for dolmen in [&open, &secured] {
        dolmen.node.client().push("t", None, br#"{"ts": "2025-01-01"}"#)?;
        dolmen.node.client().hand_off("t")?;
    }
    let signed = |authorization: String| Client::with_authorization(secured.node.url(), Some(&authorization));
    let form = json!({"password": PASSWORD, "rights": {"all": "admin"}});
    secured.node.client().put("/dolmen/v1/users/admin", &form)?;
    let by_password = signed(format!("Basic {}", STANDARD.encode(format!("admin:{PASSWORD}"))));
    let first = millis(&by_password)?;
    let (_, made) = by_password.post("/dolmen/v1/users/admin/tokens", &json!({}))?;
    let by_token = signed(format!("Bearer {}", made["token"].as_str().context("no token was made")?));

    // They take turns, so that a change in the machine's speed meets all alike.
    let (clients, mut times) = ([open.node.client(), by_password, by_token], [vec![], vec![], vec![]]);
    for _ in 0..RUNS {
        for (client, times) in clients.iter().zip(&mut times) {
            times.push(millis(client)?);
        }
    }
    let medians = times.map(|times| median(&times));
    let mut section = Section::new("Credentials", &["A count of one row", "ms", "Times the open node's"]);
    for (name, millis) in ["An open node", "A password", "A token"].into_iter().zip(medians) {
        section.row(name, [millis, millis / medians[0]]);
    }
    section.row("A password, the first time", [first, first / medians[0]]);
    section.at_most("the greater ratio", medians[1].max(medians[2]) / medians[0], 1.1);
    Ok(section)
}

fn millis(client: &Client) -> Result<f64> {
    let query = json!({
        "queryType": "timeseries", "dataSource": "t", "intervals": "2025/2026", "granularity": "all",
        "aggregations": [{"type": "count", "name": "n"}], "context": {"useCache": false, "populateCache": false},
    });
    let (start, answer) = (Instant::now(), client.query(&query)?);
    let millis = start.elapsed().as_secs_f64() * 1e3;
    ensure!(answer[0]["result"]["n"] == 1, "the count of one row is {answer}");
    Ok(millis)
}
