const assert = require("node:assert/strict");
const { NODE, becomes, call, cells, push } = require("./browser.js");

const tiles = (page) => page.locator(".tile b").allTextContents();
const list = (page, column) => page.getByRole("region", { name: column, exact: true });
const values = (page, column) => list(page, column).locator("li").allTextContents();
const lines = (page) => page.locator(".plot").evaluate((plot) => plot.data?.map(({ y }) => y));

module.exports = {
  async "Explore starts with totals, a chart and top lists"(page) {
    await page.getByRole("link", { name: "Explore it" }).click();
    await becomes(() => tiles(page), ["5", "31", "4"]);
    await becomes(() => values(page, "shop"), ["Oslo3", "null1", "Lima1"]);
    await page.getByLabel("Bucket").selectOption("By day");
    await becomes(() => lines(page), [[2, 1, 1, ...Array(16).fill(0), 1]]);
    await page.locator(".plot").press("Home");
    assert.equal(await page.locator(".tip").textContent(), "2024-03-14 UTCRows2");
  },

  async "a click filters, and leaving a value out keeps the nulls"(page) {
    await list(page, "shop").getByText("Oslo").click();
    await becomes(() => tiles(page), ["3", "11", "3.5"]);
    await becomes(() => values(page, "item"), ["pear2", "plum1"]);
    assert.equal((await values(page, "shop")).length, 3);
    await page.getByRole("button", { name: "is", exact: true }).click();
    await becomes(() => tiles(page), ["2", "20", "4.75"]);
    await page.goBack();
    await becomes(() => tiles(page), ["3", "11", "3.5"]);
  },

  async "the keyboard adds a measure and a filter, and keeps its place"(page) {
    await page.getByRole("button", { name: "Add a measure" }).press("Enter");
    await page.keyboard.type("greatest units");
    await page.keyboard.press("Enter");
    await becomes(() => values(page, "shop"), ["null16", "Oslo8", "Lima4"]);
    await list(page, "shop").locator("li button").nth(1).press("ArrowUp");
    await page.keyboard.press("Enter");
    await becomes(() => tiles(page), ["4", "27", "4.63", "16"]);
    await becomes(() => page.locator("li :focus[aria-pressed=true]").allTextContents(), ["null16"]);
  },

  async "the URL holds all of the state"(page) {
    await page.getByLabel("Split").selectOption("Split by item");
    const legend = () => page.locator(".legend .entry").allTextContents();
    await becomes(legend, ["fig", "pear", "plum"]);
    await page.reload();
    await becomes(legend, ["fig", "pear", "plum"]);
    await becomes(() => tiles(page), ["4", "27", "4.63", "16"]);
    await becomes(async () => (await lines(page))[1].slice(0, 3), [1, null, 8]);
  },

  async "the chart's query runs in Query"(page) {
    await page.getByRole("button", { name: "Show the query" }).click();
    await page.getByRole("link", { name: "Open in Query" }).click();
    await page.getByRole("button", { name: "Run" }).click();
    const first = async () => (await cells(page, "The answer"))[0];
    await becomes(first, ["2024-03-14T00:00:00.000Z", "pear", "1"]);
  },

  async "dragging over the chart narrows the range, in UTC"(page) {
    await page.goto(`${NODE}/console/#/explore?source=sales&bucket=day`);
    const { x, y, width } = await page.locator(".plot .nsewdrag").boundingBox();
    await page.mouse.move(x + width / 2, y + 50);
    await page.mouse.down();
    await page.mouse.move(x + width + 5, y + 50, { steps: 3 });
    await page.mouse.up();
    await page.getByRole("button", { name: /^2024-03-23 1[12]:.* to 2024-04-02 UTC/ }).waitFor();
  },

  async "a damaged link says so, and is not taken for no filter"(page) {
    await page.goto(`${NODE}/console/#/explore?source=sales&is=[`);
    assert.match(await page.getByRole("alert").innerText(), /damaged filter/);
  },

  async "a value without a percentile is listed last"(page) {
    await push("waits", [
      { timestamp: "2024-01-01", queue: "idle" },
      { timestamp: "2024-01-01", queue: "busy", wait: 7 },
    ]);
    await page.goto(`${NODE}/console/#/explore?source=waits&measure=p95_wait`);
    await becomes(() => values(page, "queue"), ["busy7", "idle–"]);
  },

  async "a column of longs that has become one of doubles is still a number"(page) {
    await push("tolls", ['{"timestamp": "2024-01-01", "price": 2}']);
    await call("POST", "/dolmen/v1/datasources/tolls/handoff");
    await push("tolls", [
      '{"timestamp": "2024-01-02", "price": 2.0}',
      '{"timestamp": "2024-01-02", "price": 2.5}',
    ]);
    await page.goto(`${NODE}/console/#/explore?source=tolls&measure=sum_price&list=price`);
    await becomes(() => tiles(page), ["6.5"]);
    await becomes(() => values(page, "price"), ["24", "2.52.5"]);
    await list(page, "price").locator("li button").first().click();
    await becomes(() => tiles(page), ["4"]);
  },

  async "pushed events show by themselves"(page) {
    await push("ticks", [{ timestamp: Date.now(), kind: "tick" }]);
    await page.goto(`${NODE}/console/#/explore?source=ticks&range=1h`);
    await becomes(() => tiles(page), ["1"]);
    await push("ticks", [{ timestamp: Date.now(), kind: "tock" }]);
    await becomes(() => values(page, "kind"), ["tick1", "tock1"]);
  },
};
