// Names and values that look like markup, parts of a URL, or JavaScript's own properties.

const assert = require("node:assert/strict");
const { becomes, cells } = require("./browser.js");

const SOURCE = "<img src=x id=planted> ?a=b&c#%2e";
const COLUMN = '<i id="planted">c</i>';
const VALUES = ['<a href="x">a</a>&lt;<br>', "<img src=x id=planted>", "%{y} $x$", "__proto__"];

async function assertNothingPlanted(page) {
  assert.equal(await page.locator("#planted, main img, main svg a, .ytick tspan").count(), 0);
}

module.exports = {
  async "hostile text stays text in Load"(page) {
    const rows = VALUES.map((value, day) => ({
      time: `2024-01-0${day + 1}`,
      [COLUMN]: value,
      constructor: "x",
    }));
    const buffer = Buffer.from(rows.map((row) => JSON.stringify(row)).join("\n"));
    await page.getByRole("link", { name: "Load", exact: true }).click();
    await page
      .locator("[type=file]")
      .setInputFiles({ name: "<img src=x>.json", mimeType: "text/plain", buffer });
    await becomes(async () => (await cells(page, "The first rows")).map((row) => row[1]), VALUES);
    await page.getByLabel("Data source").fill(SOURCE);
    await page.getByRole("button", { name: "Load", exact: true }).click();
    await page.getByText(`Loaded 4 rows into ${SOURCE}`).waitFor();
    await assertNothingPlanted(page);
  },

  async "and in Explore's lists, filters, legend and tooltip"(page) {
    await page.getByRole("link", { name: "Explore it" }).click();
    await page.getByLabel("Split").selectOption(COLUMN);
    const texts = async (selector) => (await page.locator(`${selector} bdi`).allTextContents()).sort();
    await becomes(() => texts(".legend"), VALUES.toSorted());
    await page.locator(".plot .nsewdrag").hover();
    await becomes(() => texts(".tip"), VALUES.toSorted());
    await page.locator("li").getByText(VALUES[0]).click();
    await becomes(() => page.locator(".tile b").allTextContents(), ["1"]);
    assert.equal(await page.locator(".chip").textContent(), `${COLUMN}is${VALUES[0]}`);
    await assertNothingPlanted(page);
  },

  async "and on a chart's axis"(page) {
    await page.getByRole("link", { name: "Query" }).click();
    await page.getByRole("button", { name: "Examples" }).click();
    await page.getByRole("button", { name: `${SOURCE}: The top ten` }).click();
    await page.getByRole("button", { name: "Chart" }).click();
    await becomes(
      async () => (await page.locator(".ytick text").allTextContents()).sort(),
      VALUES.toSorted(),
    );
    await assertNothingPlanted(page);
  },

  async "and in Data sources"(page) {
    await page.getByRole("link", { name: "Data sources" }).click();
    await page.getByRole("link", { name: SOURCE }).click();
    await becomes(async () => (await cells(page, "Columns")).map(([name]) => name), [COLUMN, "constructor"]);
    await page.getByText("Keep everything").waitFor();
    assert.equal(await page.locator("h1").textContent(), `Data sources / ${SOURCE}`);
    await assertNothingPlanted(page);
  },
};
