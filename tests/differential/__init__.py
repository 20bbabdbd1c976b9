"""Random queries, run on Apache Druid and on Dolmen over the same data. See docs/testing.md."""
