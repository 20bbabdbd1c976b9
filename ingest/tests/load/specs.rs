//! What is accepted and refused before any input is read.

use dolmen_ingest::LoadSpec;
use serde_json::json;

use crate::{detecting, task};

#[test]
fn reads_a_tasks_identity() {
    let mut json = task("", json!({"ioConfig": {"appendToExisting": true}}));
    (json["type"], json["id"]) = ("index".into(), "nightly-7".into());
    let spec = LoadSpec::from_task(&json).unwrap();
    assert_eq!((spec.id(), spec.task_type(), spec.data_source()), (Some("nightly-7"), "index", "events"));
    assert!(!spec.replaces());
    assert!(LoadSpec::from_task(&task("", json!({}))).unwrap().replaces());
}

#[test]
fn ignores_tuning_and_fields_that_ask_for_nothing() {
    let idle = json!({
        "dataSchema": {
            "transformSpec": {"transforms": [], "filter": null},
            "granularitySpec": {"type": "uniform", "intervals": []},
            "dimensionsSpec": {"dimensions": [{"type": "long", "name": "__time"}], "spatialDimensions": []},
        },
        "ioConfig": {"inputFormat": {"flattenSpec": {"useFieldDiscovery": true, "fields": []}}},
        "tuningConfig": {
            "maxRowsInMemory": 1000, "maxNumConcurrentSubTasks": 8, "forceGuaranteedRollup": false,
            "numShards": -1, "indexSpec": {"bitmap": {"type": "roaring"}}, "partitionsSpec": {"type": "dynamic"},
        },
    });
    assert_eq!(LoadSpec::from_task(&task("", idle)).err(), None);
}

#[test]
fn refuses_by_name_what_would_change_the_rows() {
    let schema = |changes| json!({"dataSchema": changes});
    let dimensions = |list| schema(json!({"dimensionsSpec": {"dimensions": list}}));
    let io = |changes| json!({"ioConfig": changes});
    for (changes, cause) in [
        (schema(json!({"transformSpec": {"filter": {"type": "spatial"}}})), "transformSpec.filter.type"),
        (schema(json!({"metricsSpec": [{"type": "javascript", "name": "n"}]})), "\"javascript\" is not"),
        (
            schema(json!({"metricsSpec": [{"type": "longSum", "name": "n", "expression": "v +"}]})),
            "expression",
        ),
        (schema(json!({"granularitySpec": {"type": "arbitrary"}})), "\"arbitrary\""),
        (schema(json!({"granularitySpec": {"intervals": ["2020/2020"]}})), "hold no instant"),
        (schema(json!({"granularitySpec": {"segmentGranularty": "year"}})), "did you mean"),
        (schema(json!({"timestampSpec": {"format": "seconds"}})), "timestampSpec.format"),
        (schema(json!({"dataSource": "a/b"})), "contains a slash"),
        (dimensions(json!([{"type": "json", "name": "v"}])), "dimensions[0].type"),
        (dimensions(json!(["v", {"type": "long", "name": "v"}])), "\"v\" names more than one"),
        (dimensions(json!(["__time"])), "reserved"),
        (io(json!({"inputSource": {"type": "hdfs"}})), "\"hdfs\" is not a supported input source"),
        (io(json!({"inputSource": {"type": "s3"}})), "give one of"),
        (
            io(
                json!({"inputSource": {"type": "s3", "uris": ["s3://a/b"], "properties": {"assumeRoleArn": "r"}}}),
            ),
            "assumeRoleArn",
        ),
        (
            io(
                json!({"inputSource": {"type": "http", "uris": ["a"], "httpAuthenticationPassword": {"type": "environment"}}}),
            ),
            "\"environment\" is not",
        ),
        (io(json!({"inputSource": {"type": "local"}})), "needs baseDir"),
        (io(json!({"inputFormat": {"type": "orc"}})), "\"orc\""),
        (io(json!({"inputFormat": {"type": "csv"}})), "findColumnsFromHeader"),
        (io(json!({"inputFormat": {"type": "tsv", "delimiter": ""}})), "cannot be a delimiter"),
        (io(json!({"inputFormat": {"flattenSpec": {"fields": ["a", "a"]}}})), "names two fields"),
        (io(json!({"dropExisting": true})), "granularitySpec.intervals"),
        (io(json!({"dropExisting": true, "appendToExisting": true})), "cannot both"),
        (json!({"tuningConfig": {"partitionsSpec": {"type": "range"}}}), "need partitionDimensions"),
        (
            json!({"tuningConfig": {"forceGuaranteedRollup": true, "partitionsSpec": {"type": "dynamic"}}}),
            "forceGuaranteedRollup",
        ),
        (json!({"tuningConfig": {"maxRowsPerSegment": 0}}), "maxRowsPerSegment"),
    ] {
        let error = LoadSpec::from_task(&task("", changes)).expect_err(cause).0;
        assert!(error.contains(cause), "expected {cause:?} in: {error}");
    }
    assert!(LoadSpec::from_task(&json!({"type": "kill"})).unwrap_err().0.contains("\"kill\""));
}

#[test]
fn refuses_bad_options_by_their_flags() {
    for (options, cause) in [
        (&[("rollup", "true")][..], "\"rollup\" is not an option"),
        (&[("replace", "some")], "--replace: expected days or all"),
        (&[("format", "xml")], "--format"),
        (&[("format", "csv"), ("format", "tsv")], "--format is given twice"),
        (&[("format", "json"), ("delimiter", ";")], "--delimiter does not apply"),
        (&[("encoding", "ebcdic")], "--encoding"),
        (&[("timeFormat", "%Y")], "--time-format"),
        (&[("timeZone", "Mars/Olympus")], "--time-zone"),
        (&[("type", "v=int")], "--type"),
        (&[("type", "v=long"), ("type", "v=string")], "two types"),
        (&[("segmentGranularity", "fortnight")], "--segment-granularity"),
    ] {
        let error = detecting(options).expect_err(cause).0;
        assert!(error.contains(cause), "expected {cause:?} in: {error}");
    }
    let spec = detecting(&[]).unwrap();
    assert!(!spec.replaces() && spec.inputs().is_none());
}
