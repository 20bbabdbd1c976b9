// Makes docs/console.png. It pushes a week of made-up requests to the node that DOLMEN_URL names.

const { NODE, launch, push } = require("./browser.js");

const START = Date.parse("2026-03-02");
const HOURS = 7 * 24;
/** Each with its share of the traffic, and the UTC hour of its peak. */
const REGIONS = { europe: [1, 14], americas: [0.8, 20], asia: [0.5, 6], oceania: [0.15, 2] };
const PAGES = ["/", "/search", "/product", "/cart", "/account", "/checkout", "/help", "/orders", "/offers"];
const BROWSERS = ["Chrome", "Safari", "Firefox", "Edge", "Samsung Internet", "Opera", "curl"];
const STATUSES = [200, 200, 200, 200, 304, 200, 302, 404, 401, 429, 500, 503];

let seed = 1;
function random() {
  seed = (seed * 48_271) % 2_147_483_647;
  return seed / 2_147_483_647;
}

/** The first is the likeliest. */
const pick = (choices) => choices[Math.floor(random() * random() * choices.length)];

function requestsIn(hour) {
  return Object.entries(REGIONS).flatMap(([region, [share, peak]]) => {
    const rhythm = (1.3 + Math.cos(((hour - peak) * Math.PI) / 12)) * (hour >= 120 ? 0.7 : 1);
    return Array.from({ length: share * rhythm * (280 + 50 * random()) }, () => ({
      timestamp: START + Math.floor((hour + random()) * 3_600_000),
      region,
      page: pick(PAGES),
      browser: pick(BROWSERS),
      status: pick(STATUSES),
      bytes: Math.floor(40_000 * random() * random()),
      latency_ms: Math.floor(12 - 60 * Math.log(random())),
      visitor: `v${Math.floor(30_000 * random())}`,
    }));
  });
}

async function main() {
  for (let hour = 0; hour < HOURS; hour++) await push("requests", requestsIn(hour));
  const { browser, page } = await launch({ viewport: { width: 1280, height: 985 } });
  const measures = ["rows", "distinct_visitor", "sum_bytes", "p95_latency_ms"].map((key) => `measure=${key}`);
  const lists = ["region", "page", "browser", "status"].map((column) => `list=${column}`);
  const state = ["source=requests&range=7d&split=region", 'not=["browser","curl"]', ...measures, ...lists];
  await page.goto(`${NODE}/console/#/explore?${state.join("&")}`);
  await page.locator(".plot .trace").first().waitFor();
  await page.screenshot({ path: `${__dirname}/../../docs/console.png`, animations: "disabled" });
  await browser.close();
}

main();
