const assert = require("node:assert/strict");
const { readFileSync } = require("node:fs");
const { NODE, becomes, cells } = require("./browser.js");

async function run(page, text) {
  await page.getByLabel("The query, in JSON").fill(text);
  await page.keyboard.press("Control+Enter");
}

module.exports = {
  async "every example runs as it is"(page) {
    await page.goto(`${NODE}/console/#/query`);
    const rows = {
      "Rows over time": 77,
      "top ten": 3,
      Groups: 4,
      Distinct: 77,
      latest: 5,
      contain: 2,
      columns: 5,
    };
    for (const [name, count] of Object.entries(rows)) {
      await page.getByRole("button", { name: "Examples" }).click();
      await page.getByRole("button", { name: new RegExp(`^sales: .*${name}`) }).click();
      await page.getByText(new RegExp(`^${count} rows in \\d`)).waitFor();
    }
  },

  async "an error names its cause, and marks its line"(page) {
    await run(page, '{\n"queryType": "scan",\n"dataSource" "sales"\n}');
    assert.match(await page.getByRole("alert").innerText(), /not JSON/);
    assert.equal(await page.locator(".blamed").textContent(), '"dataSource" "sales"\n');
  },

  async "longs are exact, and the CSV is quoted and holds no formula"(page) {
    const rows = [
      String.raw`["a,\"b\"\nc", 9007199254740993]`,
      '["=1+1", -9223372036854775807]',
      '[" @x", -1]',
      '["", null]',
      '[null, 0], ["12345678901234567890", 7]',
    ];
    const source = `{"type": "inline", "columnNames": ["+text", "n"], "rows": [${rows}]}`;
    await page.getByLabel("The query, in JSON").fill(`{"queryType": "scan", "dataSource": ${source},
      "intervals": "1000/3000", "columns": ["+text", "n"]}`);
    await page.getByRole("button", { name: "Format" }).click();
    await page.getByRole("button", { name: "Run" }).click();
    const longs = async () => (await cells(page, "The answer")).map((row) => row[1]);
    await becomes(longs, ["9007199254740993", "-9223372036854775807", "-1", "null", "0", "7"]);

    const [download] = await Promise.all([
      page.waitForEvent("download"),
      page.getByText("Export CSV").click(),
    ]);
    const lines = [
      `\uFEFF"'+text","n"`,
      '"a,""b""\nc",9007199254740993',
      `"'=1+1",-9223372036854775807`,
      `"' @x",-1`,
      '"",',
      ",0",
      '"12345678901234567890",7',
    ];
    assert.equal(readFileSync(await download.path(), "utf8"), `${lines.join("\r\n")}\r\n`);
    await page.getByRole("button", { name: "JSON" }).click();
    assert.match(await page.locator(".answer").innerText(), /"n": 9007199254740993/);
  },
};
