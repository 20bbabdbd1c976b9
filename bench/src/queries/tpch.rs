//! The paper's nine queries.

use super::parts::{count, key, matches_around, of, years};
use super::{Query, Select};
use crate::data::lineitem::LINEITEM;

pub fn all() -> Vec<Query> {
    let select = |name| Select::new(name, &LINEITEM);
    let quantity = || of("quantity", "longSum", "l_quantity");
    let price = || of("price", "doubleSum", "l_extendedprice");
    let sums =
        [price(), of("discount", "doubleSum", "l_discount"), of("tax", "doubleSum", "l_tax"), quantity()];
    let details = [
        quantity(),
        price(),
        of("min_discount", "doubleMin", "l_discount"),
        of("max_discount", "doubleMax", "l_discount"),
    ];
    vec![
        select("count_star_interval").during(("1992-01-03", "1998-11-30")).timeseries(&[count()]),
        select("sum_price").timeseries(&[price()]),
        select("sum_all").timeseries(&sums),
        select("sum_all_year").by(years(LINEITEM.time_column)).timeseries(&sums),
        select("sum_all_filter").filter(matches_around("l_shipmode", "AIR")).timeseries(&sums),
        select("top_100_parts").top_n(100, key("l_partkey"), &[quantity()]),
        select("top_100_parts_details").top_n(100, key("l_partkey"), &details),
        select("top_100_parts_filter").during(("1996-01-15", "1998-03-15")).top_n(
            100,
            key("l_partkey"),
            &details,
        ),
        select("top_100_commitdate").top_n(100, key("l_commitdate"), &[quantity()]),
    ]
}
