const assert = require("node:assert/strict");
const { NODE, becomes, call, cells } = require("./browser.js");

module.exports = {
  async "Cluster shows the nodes, the streams and the tasks"(page) {
    const dataSchema = { dataSource: "clicks", timestampSpec: {}, dimensionsSpec: {} };
    // It is suspended, so it reads from nowhere.
    const consumerProperties = { "bootstrap.servers": process.env.DOLMEN_UNUSED_ADDRESS };
    const ioConfig = { topic: "web", inputFormat: { type: "json" }, consumerProperties };
    const supervisor = { type: "kafka", suspended: true, spec: { dataSchema, ioConfig } };
    assert.equal((await call("POST", "/druid/indexer/v1/supervisor", supervisor)).status, 200);

    await page.getByRole("link", { name: "Cluster" }).click();
    await page.getByText("The cluster is healthy.").waitFor();
    const [node] = await cells(page, "Nodes");
    assert.deepEqual(node.slice(0, 2), [`${new URL(NODE).host} leader this node`, "up"]);
    await becomes(async () => (await cells(page, "Streams"))[0]?.slice(0, 3), ["clicks", "web", "suspended"]);
    const loads = async () => (await cells(page, "Tasks")).filter((row) => row[1] === "load");
    await becomes(async () => (await loads()).map((row) => row[3]), ["done", "failed"]);
    assert.match((await loads())[1][5], /sales\.csv, line 5/);
    await call("POST", "/druid/indexer/v1/supervisor/clicks/terminate");
  },

  async "what is wrong is told in words, the gravest first"(page) {
    const { data } = await call("GET", "/dolmen/v1/cluster");
    const [own] = data.nodes;
    const cluster = {
      ...data,
      healthy: false,
      quorum: false,
      fullDisks: [3],
      supervisors: [{ id: "clicks", healthy: false }],
      nodes: [
        own,
        { ...own, address: "b:1", health: "down" },
        { ...own, id: 3, address: "c:1", bytes: 95, capacity: 100 },
      ],
      segments: { ...data.segments, unreadable: 1, underCopied: 2 },
    };
    const problems = await page.evaluate(async (cluster) => {
      const { problemsOf } = await import("./cluster/problems.js");
      return problemsOf(cluster).map(({ what }) => what);
    }, cluster);
    assert.deepEqual(problems, [
      "The cluster has no quorum.",
      "No node can read 1 segment.",
      "c:1 takes no events, as its disk is nearly full.",
      "The supervisor clicks is in trouble.",
      "b:1 is down.",
      "c:1 is nearly full, with 95 B of 100 B.",
      "Deep storage has too few copies of 2 segments.",
    ]);
  },

  async "a node that does not answer is tried again"(page) {
    await page.context().setOffline(true);
    await page.getByRole("link", { name: "Data sources" }).click();
    assert.match(await page.getByRole("alert").innerText(), /The node does not answer/);
    await page.context().setOffline(false);
    await page.getByRole("button", { name: "Try again" }).click();
    await page.getByRole("link", { name: "sales" }).waitFor();
  },
};
