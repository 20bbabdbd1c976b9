// Plywood, as Turnilo calls it. DOLMEN_URL names a node that has `sales.csv` and the lookup `countries`.

const assert = require("node:assert/strict");
const { test } = require("node:test");
const { $, DruidExternal, External, ply, r } = require("plywood");
const { druidRequesterFactory } = require("plywood-druid-requester");

const requester = druidRequesterFactory({ host: new URL(process.env.DOLMEN_URL).host });
const bare = (source) =>
  External.fromJS({ engine: "druid", source, allowEternity: true, allowSelectQueries: true }, requester);
const sales = bare("sales").introspect();

/** The value of an expression as plain data. */
async function compute(expression, environment = {}) {
  const value = await expression.compute({ sales: await sales }, environment);
  return value?.toJS ? value.toJS().data : value;
}

/** Each key of a split, with its total `qty`. */
async function split(key, environment) {
  const groups = $("sales").split(key, "key").apply("qty", "$sales.sum($qty)").sort("$key", "ascending");
  return (await compute(groups, environment)).map((row) => [row.key, row.qty]);
}

test("the version and the sources", async () => {
  assert.equal(await DruidExternal.getVersion(requester), "33.0.0");
  assert.ok((await DruidExternal.getSourceList(requester)).includes("sales"));
  await assert.rejects(bare("nowhere").introspect(), /No such datasource/);
});

test("introspection", async () => {
  const { attributes } = await bare("sales").introspect({ depth: "deep" });
  const byName = Object.fromEntries(attributes.map((attribute) => [attribute.name, attribute]));
  assert.deepEqual(Object.fromEntries(attributes.map((it) => [it.name, `${it.type} ${it.nativeType}`])), {
    __time: "TIME __time",
    country: "STRING STRING",
    product: "STRING STRING",
    tags: "SET/STRING STRING",
    orders: "NUMBER LONG",
    qty: "NUMBER LONG",
    price: "NUMBER DOUBLE",
    users: "NULL hyperUnique",
    users_hll: "NULL HLLSketch",
    users_theta: "NULL thetaSketch",
    prices: "NULL quantilesDoublesSketch",
  });
  assert.equal(byName.qty.maker.toString(), "$_.sum($qty)");
  assert.deepEqual([byName.qty.unsplitable, byName.product.unsplitable], [true, false]);
  assert.equal(byName.product.cardinality, 3);
  assert.deepEqual([byName.product.range.start, byName.product.range.end], ["apple", "plum"]);
  assert.equal(byName.__time.range.end.toISOString(), "2024-01-04T19:00:00.000Z");
});

test("totals", async () => {
  const totals = ply()
    .apply("qty", "$sales.sum($qty)")
    .apply("mean", "$sales.sum($qty) / $sales.sum($orders)")
    .apply("worth", "$sales.sum($qty * $price)")
    .apply("root", "($sales.max($qty) + 6).power(0.5)")
    .apply("german", "$sales.filter($country == 'DE').sum($price)");
  assert.deepEqual(await compute(totals), [{ qty: 38, mean: 4.75, worth: 101.25, root: 4, german: 6.5 }]);
  assert.deepEqual(await compute($("sales").max("$__time")), new Date("2024-01-04T19:00:00Z"));
});

test("sketches", async () => {
  const totals = ply()
    .apply("products", "$sales.countDistinct($product)")
    .apply("users", "$sales.countDistinct($users)")
    .apply("hll", "$sales.countDistinct($users_hll)")
    .apply("theta", "$sales.countDistinct($users_theta)")
    .apply("median", "$sales.quantile($prices, 0.5)");
  assert.deepEqual(await compute(totals), [{ products: 3, users: 5, hll: 5, theta: 5, median: 1.5 }]);
});

test("filters", async () => {
  const second = { start: new Date("2024-01-02"), end: new Date("2024-01-03") };
  for (const [filter, qty] of [
    [
      $("country")
        .is("DE")
        .or($("tags").overlap(["dried"])),
      21,
    ],
    [$("country").overlap(["FR", null]), 9],
    [$("product").is("apple").not(), 23],
    [$("__time").overlap(second), 12],
    [$("product").match("^p.*m$"), 17],
    [$("product").contains(r("PL"), "ignoreCase"), 32],
    [$("product").length().greaterThan(4), 15],
    [$("product").substr(1, 1).is("l"), 17],
    [$("country").concat($("product")).is("USplum"), 7],
    [$("country").lookup("countries").is("France"), 5],
  ]) {
    assert.equal(await compute($("sales").filter(filter).sum("$qty")), qty, filter.toString());
  }
});

test("splits", async () => {
  for (const [key, expected] of [
    ["$tags", "dried 17, fresh 16, red 22"],
    ["$product.substr(0, 1)", "a 15, p 23"],
    ["$product.length()", "4 23, 5 15"],
    ["$product.extract('^(p.)').fallback('none')", "none 15, pe 6, pl 17"],
    ["$product.transformCase('upperCase').concat('!')", "APPLE! 15, PEAR! 6, PLUM! 17"],
    ["$country.lookup('countries').fallback('other')", "France 5, Germany 14, other 19"],
    ["$__time.timePart('DAY_OF_WEEK', 'Europe/Berlin')", "1 4, 2 14, 4 20"],
    ["$product.indexOf('l')", "-1 6, 1 17, 3 15"],
  ]) {
    assert.equal((await split(key)).map((row) => row.join(" ")).join(", "), expected, key);
  }
  const days = await split($("__time").timeBucket("P1D", "Europe/Berlin"));
  assert.deepEqual(
    days.map(([day, qty]) => `${day.start.toISOString()} ${qty}`),
    ["2023-12-31T23:00:00.000Z 4", "2024-01-01T23:00:00.000Z 14", "2024-01-03T23:00:00.000Z 20"],
  );
});

test("a table with a split in each row", async () => {
  const top = (key) =>
    $("sales").split(`$${key}`, key).apply("qty", "$sales.sum($qty)").sort("$qty", "descending").limit(2);
  const rows = await compute(top("product").apply("countries", top("country")));
  assert.deepEqual(
    rows.map((row) => [row.product, row.qty, ...row.countries.data.map((it) => `${it.country} ${it.qty}`)]),
    [
      ["plum", 17, "DE 10", "US 7"],
      ["apple", 15, "US 6", "FR 5"],
    ],
  );
});

test("two keys with a having, and a nested aggregate", async () => {
  const pairs = $("sales")
    .split({ country: "$country", product: "$product" })
    .apply("qty", "$sales.sum($qty)");
  assert.deepEqual(await compute(pairs.filter("$qty > 6").sort("$qty", "descending").limit(5)), [
    { country: "DE", product: "plum", qty: 10 },
    { country: "US", product: "plum", qty: 7 },
  ]);
  const best = "$sales.split($product, 'product').apply('total', $sales.sum($qty)).max($total)";
  assert.deepEqual(await compute(ply().apply("best", best)), [{ best: 17 }]);
});

test("raw rows", async () => {
  const latest = $("sales").sort("$__time", "descending").select("__time", "product", "qty").limit(2);
  assert.deepEqual(await compute(latest), [
    { __time: new Date("2024-01-04T19:00:00Z"), product: "apple", qty: 6 },
    { __time: new Date("2024-01-04T18:00:00Z"), product: "plum", qty: 10 },
  ]);
});

test("a union, and an error that reaches the caller", async () => {
  const twice = await bare(["sales", "sales"]).introspect();
  assert.equal(await $("twice").sum("$qty").compute({ twice }), 76);
  await assert.rejects(split("$country.lookup('absent')"), /absent/);
});
