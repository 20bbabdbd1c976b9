// These come last, as they leave the node with users.

const assert = require("node:assert/strict");
const { once } = require("node:events");
const { createServer } = require("node:http");
const { NODE, becomes, call, cells } = require("./browser.js");

const PASSWORD = "open: sésame";

/** Runs in the other origin's page. */
async function meddle(node) {
  const row = '{"timestamp": "2024-01-01"}';
  const attempts = [
    fetch(`${node}/dolmen/v1/datasources/planted/events`, { method: "POST", mode: "no-cors", body: row }),
    fetch(`${node}/druid/coordinator/v1/rules/sales`, { method: "POST", mode: "no-cors", body: "[]" }),
    fetch(`${node}/druid/coordinator/v1/datasources/sales`, { method: "DELETE" }),
    fetch(`${node}/druid/v2/datasources`).then((response) => response.text()),
  ];
  return (await Promise.allSettled(attempts)).slice(2).map(({ status }) => status);
}

async function signIn(page, password) {
  await page.getByLabel("User name").fill("reader");
  await page.getByLabel("Password").fill(password);
  await page.keyboard.press("Enter");
}

const storedToken = (page) => page.evaluate(() => JSON.parse(sessionStorage.getItem("dolmen-token")));
const bearer = ({ secret }) => ({ authorization: `Bearer ${secret}` });

module.exports = {
  async "a page of another origin can neither read nor change the open node"(page) {
    const state = () =>
      Promise.all(["v2/datasources", "coordinator/v1/rules"].map((it) => call("GET", `/druid/${it}`)));
    const before = await state();
    const form = `<form method="post" action="${NODE}/druid/coordinator/v1/datasources/sales/markUnused"
      enctype="text/plain"><input name='{"interval": "2000/2100", "x": "' value='"}'><button>Send</button></form>`;
    const server = createServer((_, response) => response.setHeader("content-type", "text/html").end(form));
    await once(server.listen(0, "127.0.0.1").unref(), "listening");
    const other = await page.context().newPage();
    await other.goto(`http://127.0.0.1:${server.address().port}/`);
    assert.deepEqual(await other.evaluate(meddle, NODE), ["rejected", "rejected"]);
    const [answer] = await Promise.all([
      other.waitForResponse(/markUnused/),
      other.getByText("Send").click(),
    ]);
    assert.equal(answer.status(), 403);
    await other.getByText("a page of another origin").waitFor();
    await other.waitForLoadState();
    await other.close();
    assert.deepEqual(await state(), before);
  },

  async "once there are users, a password is traded for a token"(page) {
    const admin = { authorization: `Basic ${Buffer.from(`admin:${PASSWORD}`).toString("base64")}` };
    await call("PUT", "/dolmen/v1/users/admin", { password: PASSWORD, rights: { all: "admin" } });
    const rights = { dataSources: { sales: "read" } };
    assert.equal(
      (await call("PUT", "/dolmen/v1/users/reader", { password: PASSWORD, rights }, admin)).status,
      200,
    );

    await page.getByRole("link", { name: "Data sources" }).first().click();
    await signIn(page, "not the password");
    await page.getByText("The user name or the password is wrong.").waitFor();
    await signIn(page, PASSWORD);
    await becomes(async () => (await cells(page, "Data sources")).map(([name]) => name), ["sales"]);

    const kept = await page.evaluate(() => JSON.stringify([sessionStorage, localStorage, document.cookie]));
    assert.ok(!kept.includes("sésame"), kept);
    const [token] = (await call("GET", "/dolmen/v1/users/reader", undefined, admin)).data.tokens;
    assert.equal(token.id, (await storedToken(page)).id);
    assert.equal(Math.round((Date.parse(token.expires) - Date.now()) / 3_600_000), 12);
  },

  async "too few rights are told in words"(page) {
    await page.getByRole("link", { name: "sales" }).click();
    await page.getByText("Drop what is older").waitFor();
    assert.equal(await page.getByText("Edit the rules").count(), 0);
    await page.getByRole("link", { name: "Cluster" }).click();
    await page.getByText("You do not have the right to do this").waitFor();
    await becomes(async () => [...new Set((await cells(page, "Tasks")).map((row) => row[2]))], ["sales"]);
  },

  async "signing out revokes the token"(page) {
    const token = await storedToken(page);
    assert.equal((await call("GET", "/dolmen/v1/me", undefined, bearer(token))).status, 200);
    await page.getByRole("button", { name: "Sign out" }).click();
    await page.waitForURL(`${NODE}/console/`);
    await page.getByLabel("Password").waitFor();
    assert.equal(await storedToken(page), null);
    assert.equal((await call("GET", "/dolmen/v1/me", undefined, bearer(token))).status, 401);
  },
};
