//! Nothing nests, grows or runs without bound.

use dolmen_query::expr::Compiler;

use crate::{check, run};

#[test]
fn every_way_to_nest_is_bounded_within_a_small_stack() {
    let nests = [
        ("(", ")"),
        ("-", ""),
        ("!", ""),
        ("abs(", ")"),
        ("n^", ""),
        ("", "+n"),
        ("", "&&n||n"),
        ("any(x->", ",n)"),
    ];
    let test = move || {
        for (before, after) in nests {
            let nested = |depth: usize| run(&format!("{}n{}", before.repeat(depth), after.repeat(depth)));
            let deepest =
                (1..).find(|&depth| nested(depth + 1).is_err_and(|error| error.contains("128 deep")));
            assert!(matches!(deepest, Some(63 | 127)), "{before}{after}: {deepest:?}");
            assert!(nested(5_000).unwrap_err().contains("128 deep"), "{before}{after}");
        }
    };
    std::thread::Builder::new().stack_size(512 << 10).spawn(test).unwrap().join().unwrap();
}

#[test]
fn a_long_condition_is_not_deep_but_its_length_is_bounded() {
    let chain = |terms: usize| run(&format!("{}n == 7", "n == 1 || ".repeat(terms)));
    assert_eq!(chain(5_000).as_deref(), Ok("1"));
    assert!(chain(7_000).unwrap_err().contains("longer than 65536 bytes"));
}

#[test]
fn results_and_work_are_bounded() {
    check("
        strlen(repeat(n, 1048576)) => 1048576
        repeat(n, 1048577) => failed: repeat: the text would be longer than 1048576 bytes
        repeat(s, 9223372036854775807) => failed: longer than
        repeat('x', 9223372036854775807) => refused: longer than
        lpad(s, 9223372036854775807, 'ab') => failed: longer than
        rpad(s, 1048577, 'a') => failed: longer than
        replace(repeat(n, 900000), '7', repeat(n, 900000)) => failed: longer than
        regexp_replace(repeat(n, 900000), '.+', '$0$0') => failed: longer than
        array_to_string(array_slice(tags, 0, 60000), repeat(n, 900000)) => failed: longer than
        format('%1$s%1$s', repeat(n, 900000)) => failed: longer than
        fold((x, text) -> text + text, array_slice(tags, 0, 99), s) => failed: longer than
        array_slice(tags, 0, 9223372036854775807) => failed: more than 65536 values
        fold((x, a) -> array_concat(a, a), array_slice(tags, 0, 99), tags) => failed: more than 65536 values
        cartesian_map((x, y) -> 1, array_slice(tags, 0, 999), array_slice(tags, 0, 999)) => failed: more than 65536 values
        map(x -> repeat(n, 900000), array_slice(tags, 0, 999)) => failed: more than 32 MiB
        any(x -> any(y -> zero, array_slice(tags, 0, 60000)), array_slice(tags, 0, 60000)) => failed: more than 32 MiB
        regexp_replace(repeat(n, 900000), '7', '') => failed: more than 32 MiB
        regexp_like(s, '(a{999}){999}') => refused: size limit
        regexp_like(s, repeat('(a)', 65)) => refused: more than 64 groups
    ");
}

#[test]
fn the_expressions_of_one_spec_share_the_limits_on_what_they_keep() {
    for (source, cause) in [("repeat('x', 1000000)", "32 MiB"), ("like(s, 'a%')", "1000 patterns")] {
        let compiler = Compiler::default();
        let error = (0..=1000).find_map(|_| compiler.compile(source).err()).expect(source);
        assert!(error.0.contains(cause), "{error}");
    }
}
