use super::*;
use crate::time;

fn read(pattern: &str, text: &str) -> Option<Timestamp> {
    TimePattern::compile(pattern).unwrap().read(text, &Zone::UTC)
}

#[test]
fn reads_joda_patterns() {
    for (pattern, text, expected) in [
        ("yyyy-MM-dd HH:mm:ss.SSS", "1961-05-06 07:08:09.5", "1961-05-06T07:08:09.5"),
        ("yyyyMMddHHmmssSSS", "20210506070809123", "2021-05-06T07:08:09.123"),
        ("dd/MMM/yyyy:HH:mm:ss Z", "06/May/2021:07:08:09 +0200", "2021-05-06T05:08:09"),
        ("M/d/yy h:mm a", "5/6/21 12:08 am", "2021-05-06T00:08"),
        ("MMMM d, yyyy h a", "September 6, 2021 12 PM", "2021-09-06T12"),
        ("EEE, d MMM yyyy HH:mm ZZZ", "Thu, 6 May 2021 07:08 America/New_York", "2021-05-06T11:08"),
        ("yyyy-DDD'T'HH'o''clock'Z", "2020-366T07o'clockZ", "2020-12-31T07"),
        ("xxxx-'W'ww-e", "2020-w53-5", "2021-01-01"),
        ("yyyy-ww", "2020-01", "2019-12-30"),
        ("yy-MM-dd G", "2020-01-02 AD", "2020-01-02"),
        ("CCyy", "1920", "1920-01-01"),
        ("yyyy-MM-dd z", "2020-01-02 PST", "2020-01-02T08"),
        ("yyyy-MM-dd z", "2020-07-02 EST", "2020-07-02T04"),
        ("yyyy年M月d日", "9999年12月31日", "9999-12-31"),
    ] {
        assert_eq!(read(pattern, text), time::parse(expected).ok(), "{pattern}");
    }
}

#[test]
fn refuses_text_that_does_not_fit() {
    for text in ["", "31/02/2021", "01/13/2021", "01/02/21", "01/02/2021 ", "01-02-2021", "é1/02/2021"] {
        assert_eq!(read("dd/MM/yyyy", text), None, "{text}");
    }
}

#[test]
fn refuses_patterns_that_would_mislead() {
    for (pattern, cause) in [
        ("yyyy-mm-dd", "no month"),
        ("YYYY-MM-DD", "day of the year"),
        ("yyyy-MM-dd hh:mm", "AM or PM"),
        ("%Y-%m-%d", "strftime"),
        ("HH:mm", "no year"),
        ("yyyy-MM-ww", "week of the year"),
        ("yyyy-QQ", "letter Q"),
    ] {
        assert!(TimePattern::compile(pattern).unwrap_err().0.contains(cause), "{pattern}");
    }
}
