//! Three nodes, which fail and leave while events come.

use std::process::Command;

use dolmen_jepsen::{Cluster, Producer};

use super::*;

/// Events go to the partitions in turn, and every running node is asked between them.
struct Stream {
    cluster: Cluster,
    producer: Producer,
    partitions: u64,
    sent: u64,
    /// The last answer of any node.
    seen: (u64, u64),
}

impl Stream {
    fn start(topic: &Topic, flags: &[&str], spec: &Value) -> Self {
        let flags = [&["--threads", "2", "--memory", "1G"], flags].concat();
        let cluster = Cluster::start(BINARY.as_ref(), 3, &flags).unwrap();
        submit(&cluster[0].client(), spec);
        let (producer, partitions) =
            (topic.kafka.producer(topic.name, &[]), topic.kafka.partitions(topic.name));
        Self {
            cluster,
            producer: producer.unwrap(),
            partitions: partitions.unwrap().into(),
            sent: 0,
            seen: (0, 0),
        }
    }

    fn clients(&self) -> Vec<Client> {
        self.cluster.running().map(|host| host.client()).collect()
    }

    /// Sends events until `is_done`, and then waits until every node counts exactly those.
    #[track_caller]
    fn flow(&mut self, what: &str, mut is_done: impl FnMut(&Self) -> bool) {
        let (clients, mut is_sending) = (self.clients(), true);
        let waited = wait_until(what, || {
            if is_sending {
                for n in self.sent..self.sent + 20 {
                    self.producer.send((n % self.partitions) as u32, event(n)).unwrap();
                }
                self.sent += 20;
                is_sending = !is_done(self);
            }
            let all = sum(0..self.sent);
            let ask = |client| {
                let (earlier, now) = (self.seen, totals(client, "t"));
                assert!(earlier.0 <= now.0 && earlier.1 <= now.1, "{what}: {earlier:?} fell to {now:?}");
                assert!(now.0 <= all.0 && now.1 <= all.1, "{what}: {now:?} is more than {all:?}");
                self.seen = now;
                now
            };
            clients.iter().map(ask).filter(|&now| now != all).count() == 0 && !is_sending
        });
        assert!(
            waited.is_ok(),
            "{what}: {:?} of {}; {:?}",
            self.seen,
            self.sent,
            self.clients()[0].get(&format!("{OWN}/status"))
        );
    }

    fn count(&self, name: &str) -> u64 {
        self.clients().iter().map(|client| counter(client, name)).sum()
    }

    /// How many partitions each host owns.
    fn shares(&self) -> Vec<usize> {
        let status = self.clients()[0].get(&format!("{OWN}/status")).unwrap().1;
        let readers = status["payload"]["activeTasks"].as_array().cloned().unwrap_or_default();
        let share = |address: String| {
            let own = readers.iter().find(|reader| reader["id"] == address);
            own.map_or(0, |reader| reader["currentOffsets"].as_object().unwrap().len())
        };
        self.cluster.hosts.iter().map(|host| share(host.http.to_string())).collect()
    }
}

#[test]
fn totals_are_exact_and_never_fall_through_handoffs_compactions_a_kill_a_restart_and_new_partitions() {
    let topic = Topic::new("failover", 6);
    let mut stream =
        Stream::start(&topic, &["--persist-rows", "25", "--handoff-rows", "150"], &topic.plain_spec());
    stream.flow("handoffs", |it| it.count("handoffs") >= 6 && it.count("persists") >= 20);
    assert_eq!(stream.shares(), [2, 2, 2]);
    let tasks = format!("{TASKS}?type=auto_compact");
    stream.flow("a compaction", |it| it.clients()[0].get(&tasks).unwrap().1.to_string().contains("SUCCESS"));

    let leader = stream.cluster.leader().unwrap();
    stream.cluster[leader].kill();
    stream.cluster.leader().unwrap();
    stream.flow("a failover", |it| it.shares().iter().filter(|&&share| share == 3).count() == 2);
    stream.cluster[leader].start().unwrap();
    stream.flow("a return", |it| it.shares() == [2, 2, 2]);

    topic.kafka.add_partitions(topic.name, 9).unwrap();
    stream.producer.flush().unwrap();
    (stream.producer, stream.partitions) = (topic.kafka.producer(topic.name, &[]).unwrap(), 9);
    stream.flow("new partitions", |it| it.shares() == [3, 3, 3]);

    stream.cluster.hosts.iter_mut().for_each(|host| host.kill());
    stream.cluster.start_all().unwrap();
    stream.cluster.leader().unwrap();
    stream.flow("a power cut", |it| it.count("handoffs") >= 3);
    assert_eq!(stats(&stream.clients()[1])["totals"]["buildSegments"]["processed"], stream.sent);
}

#[test]
fn replicas_count_once_and_hold_what_kafka_has_deleted() {
    let topic = Topic::new("replicas", 3);
    let mut stream =
        Stream::start(&topic, &[], &topic.spec(json!({"replicas": 2}), json!({"maxRowsInMemory": 30})));
    stream.flow("persists", |it| it.count("persists") >= 6);
    assert_eq!(stream.shares(), [2, 2, 2]);
    wait_until("the replicas", || stream.count("unpublishedRows") == 2 * stream.sent).unwrap();

    // Nothing is published, so the one replica that is left has the only copy.
    (0..3).for_each(|partition| topic.kafka.delete_records(topic.name, partition, 5).unwrap());
    let follower = (stream.cluster.leader().unwrap() + 1) % 3;
    stream.cluster[follower].kill();
    let is_spread = |it: &Stream| it.shares().iter().filter(|&&share| share == 3).count() == 2;
    stream.flow("new replicas", |it| is_spread(it) && it.count("handoffs") > 0);
    await_state(&stream.clients()[0], "RUNNING");
}

#[test]
fn a_node_that_leaves_hands_its_partitions_over() {
    let topic = Topic::new("leaving", 6);
    let mut stream = Stream::start(&topic, &[], &topic.plain_spec());
    stream.flow("the first events", |it| it.seen.0 > 100);
    let (leaver, through) = (stream.cluster[2].url(), stream.cluster[0].url());
    succeeded(Command::new(BINARY).args(["cluster", "remove", &leaver, "--url", &through]).output().unwrap());
    assert!(stream.cluster[2].await_exit().unwrap().success());
    stream.cluster.leader().unwrap();
    stream.flow("the move", |it| it.shares() == [3, 3, 0]);
}
