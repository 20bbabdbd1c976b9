// Chromium, and the node that DOLMEN_URL names.

const assert = require("node:assert/strict");
const { execFileSync } = require("node:child_process");
const { chromium } = require("playwright-core");

const NODE = process.env.DOLMEN_URL;
const PATIENCE_MILLIS = 60_000;

/** A page that notes in `faults` each error, dialog, breach of the policy and request to elsewhere. */
async function launch(options = {}) {
  const executablePath = execFileSync("sh", ["-c", "command -v chromium"], { encoding: "utf8" }).trim();
  const browser = await chromium.launch({ executablePath, args: ["--disable-gpu", "--disable-quic"] });
  // A zone far from UTC shows any time that is taken for local.
  const settings = { viewport: { width: 1360, height: 900 }, timezoneId: "Asia/Kathmandu", ...options };
  const page = await (await browser.newContext(settings)).newPage();
  const faults = [];
  page.context().setDefaultTimeout(PATIENCE_MILLIS);
  page.on("pageerror", (error) => faults.push(error.stack));
  page.on("dialog", (dialog) => faults.push(`a dialog: ${dialog.message()}`) && dialog.dismiss());
  page.on("console", (message) => {
    // The browser logs each error status, and some tests ask for those.
    const isStatus = message.text().startsWith("Failed to load resource");
    if (message.type() === "error" && !isStatus) faults.push(message.text());
  });
  page.on("request", (request) => new URL(request.url()).origin === NODE || faults.push(request.url()));
  return { browser, page, faults };
}

/** Asks the node directly. A body that is not text is sent as JSON. */
async function call(method, route, body, headers = {}) {
  const text = typeof body === "object" ? JSON.stringify(body) : body;
  const response = await fetch(`${NODE}${route}`, { method, body: text, headers });
  const answer = await response.text();
  return { status: response.status, data: answer && JSON.parse(answer) };
}

async function push(source, rows) {
  const body = rows.map((row) => (typeof row === "string" ? row : JSON.stringify(row))).join("\n");
  const { status, data } = await call(
    "POST",
    `/dolmen/v1/datasources/${encodeURIComponent(source)}/events`,
    body,
  );
  assert.equal(status, 200, JSON.stringify(data));
}

/** Waits until `read` gives what is expected. */
async function becomes(read, expected) {
  for (const deadline = Date.now() + PATIENCE_MILLIS; ; await new Promise((done) => setTimeout(done, 25))) {
    try {
      return assert.deepEqual(await read(), expected);
    } catch (error) {
      if (Date.now() > deadline) throw error;
    }
  }
}

/** The text of each cell of a table's body. */
function cells(page, label) {
  const rows = page.locator(`table[aria-label="${label}"] tbody tr`);
  return rows.evaluateAll((all) => all.map((row) => [...row.cells].map((cell) => cell.textContent)));
}

module.exports = { NODE, becomes, call, cells, launch, push };
