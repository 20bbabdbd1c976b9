//! The TPC-H `lineitem` table.

use std::io::{self, Write};

use tpchgen::generators::LineItemGenerator;

use super::{Table, Type};

/// As in the paper, all but the time and the four measures are strings.
pub static LINEITEM: Table = Table {
    name: "lineitem",
    columns: &[
        ("l_orderkey", Type::Text),
        ("l_partkey", Type::Text),
        ("l_suppkey", Type::Text),
        ("l_linenumber", Type::Label),
        ("l_quantity", Type::Long),
        ("l_extendedprice", Type::Double),
        ("l_discount", Type::Double),
        ("l_tax", Type::Double),
        ("l_returnflag", Type::Label),
        ("l_linestatus", Type::Label),
        ("l_shipdate", Type::Date),
        ("l_commitdate", Type::Label),
        ("l_receiptdate", Type::Label),
        ("l_shipinstruct", Type::Label),
        ("l_shipmode", Type::Label),
        ("l_comment", Type::Text),
    ],
    time_column: "l_shipdate",
    delimiter: "|",
    interval: ("1992-01-01", "1999-01-01"),
    is_in_time_order: false,
    looked_up: None,
    write,
};

fn write(out: &mut dyn Write, scale: f64) -> io::Result<()> {
    // TPC-H ends each line with a delimiter, which would read as a 17th column.
    LineItemGenerator::new(scale, 1, 1)
        .iter()
        .try_for_each(|row| writeln!(out, "{}", row.to_string().trim_end_matches(LINEITEM.delimiter)))
}
