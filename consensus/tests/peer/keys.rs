//! Who gets an answer from a node that has a key.

use dolmen_consensus::peer::ClusterKey;

use super::*;

/// The outcome of a call, and how often the handler ran.
async fn call(caller: Option<&str>, callee: Option<&str>) -> (Result<usize, String>, usize) {
    let key = |text: Option<&str>| text.map(|text| ClusterKey::from_pem(text.as_bytes()).unwrap());
    let ((listener, address), handled) = (bind().await, Arc::new(AtomicUsize::new(0)));
    let (from, to) =
        (Peers::with_key(1, "from:1".into(), key(caller)), Peers::with_key(2, address, key(callee)));
    let count = handled.clone();
    to.listen(listener);
    to.handle(move |call: Echo| {
        count.fetch_add(1, Ordering::SeqCst);
        ready(call.text)
    });
    from.record_address(2, to.address());
    // Many records of TLS for those that get through.
    let text = "x".repeat(if caller == callee { 1 << 20 } else { 1 });
    let outcome =
        from.call(2, &echo(&text)).await.map(|reply| reply.len()).map_err(|error| error.to_string());
    to.close();
    (outcome, handled.load(Ordering::SeqCst))
}

#[tokio::test]
async fn both_ends_must_hold_the_key() {
    let [old, new] = [(); 2].map(|()| ClusterKey::generate().unwrap());
    assert_eq!(call(Some(&old), Some(&old)).await, (Ok(1 << 20), 1));
    for (caller, callee, words) in [
        (None, Some(&*old), "it has a cluster key"),
        (Some(&*old), None, "it does not speak TLS"),
        (Some(&*new), Some(&*old), "it has another cluster key"),
        // The caller trusts the callee, but proves a key that the callee does not know.
        (Some(&*format!("{new}{old}")), Some(&*old), "node 2"),
    ] {
        let (outcome, handled) = call(caller, callee).await;
        assert!(outcome.as_ref().is_err_and(|error| error.contains(words)), "{outcome:?}");
        assert_eq!(handled, 0);
    }
}

#[tokio::test]
async fn the_key_can_be_changed_one_node_at_a_time() {
    let [old, new] = [(); 2].map(|()| ClusterKey::generate().unwrap());
    for pair in [old.clone(), format!("{old}{new}"), format!("{new}{old}"), new].windows(2) {
        assert_eq!(call(Some(&pair[0]), Some(&pair[1])).await, (Ok(1), 1));
        assert_eq!(call(Some(&pair[1]), Some(&pair[0])).await, (Ok(1), 1));
    }
}

#[test]
fn a_key_file_is_read_whole_or_refused() {
    let key = ClusterKey::generate().unwrap();
    assert!(ClusterKey::from_pem(key.replace('\n', "\r\n").as_bytes()).is_ok());
    for text in ["", "secret", &key[..key.len() / 2], &key.replacen("\nM", "\nA", 1)] {
        assert!(ClusterKey::from_pem(text.as_bytes()).unwrap_err().to_string().contains("keygen"));
    }
}
