// These leave the data source `sales` for the other tests.

const assert = require("node:assert/strict");
const { NODE, becomes, call, cells } = require("./browser.js");

const SALES = `day;shop;item;units;price
14.03.2024 10:30;Oslo;pear;1;2,5
14.03.2024 11:00;Oslo;plum;2;4,5
15.03.2024 09:00;Lima;pear;4;1,5
someday;Lima;plum;99;1,0
16.03.2024 12:00;Oslo;pear;8;3,5
02.04.2024 08:00;;fig;16;8,0
`;

module.exports = {
  async "a node with no data leads to Load"(page) {
    await page.goto(NODE);
    assert.equal(page.url(), `${NODE}/console/`);
    await page.getByRole("link", { name: "Load a file" }).click();
    await page.getByText("Drop a file here").waitFor();
  },

  async "a file that is dropped is previewed, and nothing is stored"(page) {
    const dataTransfer = await page.evaluateHandle((text) => {
      const transfer = new DataTransfer();
      transfer.items.add(new File([text], "sales.csv"));
      return transfer;
    }, SALES);
    await page.dispatchEvent(".drop", "drop", { dataTransfer });
    const first = async () => (await cells(page, "The first rows"))[0];
    await becomes(first, ["2024-03-14 10:30:00", "Oslo", "pear", "1", "2.5"]);
    const types = await page.locator("th select").evaluateAll((all) => all.map((it) => it.value));
    assert.deepEqual(types, ["string", "string", "long", "double"]);
    assert.equal((await cells(page, "Bad rows"))[0][0], "5");

    for (const [zone, time] of [
      ["Europe/Oslo", "2024-03-14 09:30:00"],
      ["", "2024-03-14 10:30:00"],
    ]) {
      await page.locator("details").evaluate((details) => details.setAttribute("open", ""));
      await page.getByLabel("Time zone").fill(zone);
      await page.keyboard.press("Enter");
      await becomes(async () => (await first())[0], time);
    }
    assert.deepEqual((await call("GET", "/druid/indexer/v1/tasks")).data, []);
  },

  async "a load fails for a bad row, until it is told to skip it"(page) {
    const load = page.getByRole("button", { name: "Load", exact: true });
    await load.click();
    assert.match(await page.getByRole("alert").innerText(), /sales\.csv, line 5/);
    await page.getByLabel("If rows are bad").selectOption("Skip them");
    await load.click();
    await page.getByText("Loaded 5 rows into sales").waitFor();
    await page.getByText("Skipped 1 bad row").waitFor();
    assert.equal(await load.count(), 0);
  },
};
