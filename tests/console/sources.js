const assert = require("node:assert/strict");
const { becomes, call, cells } = require("./browser.js");

module.exports = {
  async "a data source shows its size, columns and segments"(page) {
    await page.getByRole("link", { name: "Data sources" }).click();
    const sales = async () => (await cells(page, "Data sources"))[0]?.toSpliced(2, 1).slice(0, 5);
    await becomes(sales, ["sales", "5", "2", "2024-03-14 10:30:00", "2024-04-02 08:00:00"]);
    await page.getByRole("link", { name: "sales" }).click();
    const columns = async () => (await cells(page, "Columns")).map(([name, type]) => `${name} ${type}`);
    await becomes(columns, ["shop string", "item string", "units long", "price double"]);
    await becomes(() => page.locator(".plot .point").count(), 2);
    await page.locator(".plot .nsewdrag").hover({ position: { x: 50, y: 100 } });
    await page.locator(".tip").getByText("1 segment, 4 rows").waitFor();
  },

  async "a rule that drops is saved only once it is confirmed"(page) {
    const stored = async () => (await call("GET", "/druid/coordinator/v1/rules/sales")).data;
    await page.getByRole("button", { name: "Edit the rules" }).click();
    await page.getByRole("button", { name: "Add a rule" }).click();
    await page.getByLabel("Period").fill("P100Y");
    await page.getByRole("button", { name: "Save" }).click();
    const confirm = page.getByRole("button", { name: "Save and drop" });
    await confirm.waitFor();
    assert.deepEqual(await stored(), []);
    await confirm.click();
    const words = ["Drop what is older than 100 years ", "Keep everything, with 2 replicas default"];
    await becomes(() => page.locator(".rules li").allTextContents(), words);
    assert.deepEqual(await stored(), [{ type: "dropBeforeByPeriod", period: "P100Y" }]);
  },
};
