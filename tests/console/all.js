// The console in Chromium. DOLMEN_URL names an empty node without users.
//
// The tests share one page and run in this order, as loading the chart library is most of the work.

const assert = require("node:assert/strict");
const { test } = require("node:test");
const { launch } = require("./browser.js");

const PARTS = ["load", "explore", "query", "sources", "cluster", "hostile", "security"];

test("the console", async (suite) => {
  const { browser, page, faults } = await launch();
  suite.after(() => browser.close());
  for (const [name, check] of PARTS.flatMap((part) => Object.entries(require(`./${part}.js`)))) {
    let hasPassed = false;
    await suite.test(name, { timeout: 120_000 }, async () => {
      await check(page);
      assert.deepEqual(faults, []);
      hasPassed = true;
    });
    // The later ones build on it, and would each wait in vain.
    if (!hasPassed)
      return suite.diagnostic(`${faults.join("\n")}\n${await page.locator("body").innerText()}`);
  }
});
