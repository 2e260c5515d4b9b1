//! The filter language in native `restrict` and `confine`.

use serde_json::{Value, json};

use crate::support::Project;

/// `key` is on line 6, after one line of `settings`.
fn project(settings: &str, key: &str, filter: &str) -> Project {
    Project::new(&format!(
        "[apis.a]\n{settings}\n[apis.a.roles.r]\neveryone = true\ngrant = 'read'\n{key} = {}\n",
        json!(filter)
    ))
}

/// Asserts, for `restrict` and for `confine`, that the filter admits the first list of objects and not the second.
#[track_caller]
fn check_with(settings: &str, caller: &Value, filter: &str, admitted: Value, hidden: Value) {
    let (admitted, hidden) = (admitted.as_array().unwrap(), hidden.as_array().unwrap());
    let ask = |object| json!({ "caller": caller, "permission": "read", "object": object });
    let questions: Vec<_> = admitted.iter().chain(hidden).map(ask).collect();
    for key in ["restrict", "confine"] {
        for (at, answer) in project(settings, key, filter).ask(&questions).iter().enumerate() {
            assert_eq!(answer["decision"] == "allow", at < admitted.len(), "{key} {filter}: {}", questions[at]);
        }
    }
}

#[track_caller]
fn check(filter: &str, admitted: Value, hidden: Value) {
    check_with("", &json!({ "user": "u" }), filter, admitted, hidden);
}

/// The same for values of the column `x`.
#[track_caller]
fn check_x(caller: &Value, filter: &str, admitted: &[&str], hidden: &[&str]) {
    let objects = |values: &[&str]| values.iter().map(|value| json!({ "x": value })).collect();
    check_with("", caller, filter, objects(admitted), objects(hidden));
}

#[test]
fn and_or_not_and_nesting() {
    let ab = |a: u8, b: u8| json!({ "a": a, "b": b });
    check("a=1&b=1", json!([ab(1, 1)]), json!([ab(1, 0), ab(0, 1)]));
    check("a=1|b=1", json!([ab(1, 0), ab(0, 1)]), json!([ab(0, 0)]));
    check("!a=1&b=1", json!([ab(0, 1)]), json!([ab(0, 0), ab(1, 1)]));
    check("!(a=1&b=1)", json!([ab(0, 0), ab(1, 0)]), json!([ab(1, 1)]));
    check("(a=1&!(b=1|b=2))|(a!=1&b=2)", json!([ab(1, 0), ab(0, 2)]), json!([ab(1, 2), ab(0, 0)]));
    check("*", json!([{}]), json!([]));
    check("!*", json!([]), json!([{}, ab(1, 1)]));
}

#[test]
fn wildcards_lists_and_escapes() {
    let u = json!({ "user": "u" });
    check_x(&u, "x=*web*", &["web", "a-web-1"], &["WEB", "we"]);
    check_x(&u, "x=db_*", &["db_1", "dbé"], &["db"]);
    check_x(&u, "x=db_1", &["db_1"], &["db01"]);
    check_x(&u, "x=(a|b*)", &["a", "bc"], &["ab", "a|b*"]);
    check_x(&u, "x!=(a|b*)", &["ab"], &["a", "bc"]);
    check_x(&u, "x=r%26d", &["r&d"], &["r%26d"]);
    check_x(&u, "x=(r%26d|$literal.%7C$)", &["r%26d", "|"], &["r&d"]);
    check_x(&u, "x=$literal.a_%2A$*", &["a_*", "a_*b"], &["ab*", "a_b"]);
    check_x(&u, "x=5$", &["5$"], &["5"]);
}

#[test]
fn an_absent_column_is_unknown() {
    check("x!=a", json!([{}, { "x": null }]), json!([{ "x": "a" }]));
    check("!x=a", json!([{ "x": "b" }]), json!([{}, { "x": null }]));
    check("!x=*", json!([{}]), json!([{ "x": "" }]));
    check("!x=**", json!([]), json!([{}, { "x": "" }]));
    check("x=a|y=b", json!([{ "y": "b" }]), json!([{ "y": "c" }]));
    check("!(x=a&y=b)", json!([{ "y": "c" }]), json!([{ "y": "b" }]));
}

#[test]
fn a_list_valued_column_matches_by_element() {
    check("x=a", json!([{ "x": ["b", "a"] }]), json!([{ "x": ["b"] }, { "x": [] }]));
    check("x!=a", json!([{ "x": ["b"] }, { "x": [] }]), json!([{ "x": ["b", "a"] }]));
    check("x=a&x=b", json!([{ "x": ["b", "a"] }]), json!([{ "x": ["a"] }]));
    check("x=*", json!([{ "x": [1] }]), json!([{ "x": [null] }, { "x": [] }]));
}

#[test]
fn dotted_attributes() {
    let nested = |value| json!({ "a": { "b": value } });
    check("a.b=1", json!([nested(1), { "a.b": 1 }]), json!([nested(2), { "a": 1 }, {}]));
    check("labels.app.io/name=x", json!([{ "labels": { "app.io/name": "x" } }]), json!([{ "labels": {} }]));
    for filter in ["a.b=1", "a.b!=2", "!a.b=2"] {
        check(filter, json!([nested(1)]), json!([{ "a.b": 1, "a": { "b": 2 } }, { "a": [{ "b": 2 }] }]));
    }
}

#[test]
fn columns_name_lists_and_variables() {
    let (columns, u) = ("columns = { known = 'env', lists = 'tags', variables = 'vars.*' }", json!({ "user": "u" }));
    check_with(columns, &u, "!tags=a", json!([{}]), json!([{ "tags": ["a"] }]));
    let hidden = json!([{ "vars": { "os": "bsd" } }, { "vars": { "OS": "linux", "os": "bsd" } }]);
    check_with(columns, &u, "vars.OS!=bsd", json!([{ "vars": { "Os": "linux" } }]), hidden);
    check_with(columns, &u, r#"vars.t=["a"]"#, json!([{ "vars": { "t": ["a"] } }]), json!([{ "vars": { "t": "a" } }]));
    project(columns, "restrict", "enw=a").assert_error(&["scopegate.toml:6:", "`enw`", "did you mean `env`?"]);
}

#[test]
fn no_key_holds_children_unless_the_api_says_so() {
    check("x=a", json!([{ "x": "a", "services": 1 }]), json!([{ "services": [{ "x": "a" }] }]));
}

#[test]
fn placeholders_name_the_caller() {
    let claims = json!({ "teams": ["db", "web"], "org": { "id": 7 }, "k8s.io": { "ns": "n" }, "https://x.io/t": "t" });
    let ann = json!({ "user": "ann@corp", "groups": ["noc", "ops"], "claims": claims });
    check_x(&ann, "x=$user.name$", &["ann@corp"], &["ann"]);
    check_x(&ann, "x=$user.local_name$", &["ann"], &["ann@corp"]);
    check_x(&json!({ "user": "CORP\\ann" }), "x=$user:local_name$", &["ann"], &["CORP\\ann"]);
    check_x(&ann, "x=$user.groups$", &["noc", "ops"], &["db", "noc,ops"]);
    check_x(&ann, "x=$claim.teams$", &["db", "web"], &["noc"]);
    check_x(&ann, "x!=$claim.teams$", &["noc"], &["db", "web"]);
    check_x(&ann, "x=$claim.teams$-$user.groups$-*", &["db-ops-1", "web-noc-"], &["db-web-1"]);
    check_x(&ann, "x=($claim.org.id$|$claim.\"k8s.io\".ns$|$claim.https://x.io/t$)", &["7", "n", "t"], &["db"]);
    check_x(&ann, "x=$claim./k8s.io/ns$", &["n"], &["7"]);
}

#[test]
fn a_missing_value_admits_nothing_however_it_is_negated() {
    for teams in [json!(null), json!([]), json!(""), json!({ "a": "b" }), json!(["a", ["b"]])] {
        let caller = json!({ "user": "u", "claims": { "teams": teams } });
        let filter = "x=$claim.teams$|x!=$claim.teams$|!x=$claim.teams$|!x!=$claim.teams$|x=*$claim.teams$*";
        check_with("", &caller, filter, json!([]), json!([{}, { "x": "" }, { "x": "a" }, { "x": "$claim.teams$" }]));
    }
    let u = json!({ "user": "u" });
    check_x(&u, "x=(a|$claim.teams$)", &["a"], &["b"]);
    check_x(&u, "x!=(a|$claim.teams$)|!x=(a|$user.groups$)", &[], &["a", "b"]);
    check_x(&json!({ "user": "u", "groups": ["a"], "groups_unknown": true }), "x!=$user.groups$", &[], &["a", "b"]);
    let in_part = json!({ "user": "u", "claims": { "teams": ["a"], "_claim_names": { "teams": "src1" } } });
    check_x(&in_part, "x!=$claim.teams$", &[], &["a", "b"]);
}

#[test]
fn no_character_of_a_callers_value_is_syntax() {
    let values = ["*", "a_", "%61", "%2A", "a|x=*", "(a|b)", "a)|(x=*", "$user.name$", "a\\", "a "];
    let caller = json!({ "user": "u", "claims": { "teams": values } });
    check_x(&caller, "x=$claim.teams$", &values, &["a", "b", "ab", "u"]);
    check_x(&caller, "x=$claim.teams$*", &["*1", "a_1"], &["a", "ab1", "u"]);
    check_x(&caller, "x!=$claim.teams$", &["a", "u"], &values);
}

#[test]
fn the_restriction_in_an_answer_can_be_pasted_into_a_config() {
    let caller = json!({ "user": "a|b*" });
    let answers = project("", "confine", "x=$user.name$|!(x!=c&x=$claim.none$)")
        .ask(&[json!({ "caller": caller, "permission": "read" })]);
    check_x(&json!({ "user": "u" }), answers[0]["restriction"].as_str().unwrap(), &["a|b*", "c"], &["a", "a|bc"]);
}

#[test]
fn limits() {
    let nested = |depth: usize| format!("{}x=a{}", "!(".repeat(depth), ")".repeat(depth));
    check(&nested(64), json!([{ "x": "a" }]), json!([{ "x": "b" }]));
    for depth in [65, 100_000] {
        project("", "confine", &nested(depth)).assert_error(&["scopegate.toml:6:", "deeper than 64"]);
    }
    let with_groups = |count| json!({ "user": "u", "groups": (0..count).map(|n| format!("{n}")).collect::<Vec<_>>() });
    check_x(&with_groups(100), "x=$user.groups$-$user.groups$", &["1-2"], &["1"]);
    check_x(&with_groups(101), "x=$user.groups$-$user.groups$", &[], &["1-2"]);
    check_x(&with_groups(0), &format!("x={}b", "*a".repeat(50)), &[], &[&"a".repeat(5000)]);
}

#[test]
fn a_malformed_filter_is_an_error_with_its_cause() {
    for (filter, cause) in [
        ("", "is missing"),
        ("a=1&b=2|c=3", "mixed without parentheses"),
        ("a=1 & b=2", "ends in a space"),
        ("(a=1) & (b=2)", "unexpected space"),
        ("a=1& (b=2)", "a space cannot stand before"),
        ("(a=1", "`)` is missing"),
        ("a>1", "`=` or `!=`"),
        ("a=(1&2)", "alternatives only"),
        ("a=1%25*", "beside a `*`"),
        ("a=%FF", "UTF-8"),
        ("a=$user.mail$", "unknown placeholder `$user.mail$`"),
        ("a=$claim.teams", "no closing `$`"),
        ("a=$claim.$", "does not name a claim"),
        ("$user.name$!=a", "only be part of a value"),
    ] {
        project("", "restrict", filter).assert_error(&["scopegate.toml:6:", "malformed filter", cause]);
    }
}
