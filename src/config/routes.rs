//! The `routes` of a pack or an API.

use super::duration;
use super::route_objects::{self as objects, Known};
use crate::route::{Access, Category, Methods, Origin, Pattern, Route, Traits};
use crate::source::Report;
use crate::source::toml::{Item, Table};

/// Adds the table's routes. Each replaces whatever in `routes` has the same path and method.
pub(super) fn read(table: &mut Table, routes: &mut Vec<Route>, report: &mut Report) {
    let mut added = Vec::new();
    for item in table.get("routes").map(|item| item.list()).unwrap_or_default() {
        let Some(mut table) = item.table(report) else { continue };
        let pattern = table.require("match", report).and_then(|item| item.parsed(report, str::parse::<Pattern>));
        let access = read_access(&mut table, report);
        let changes = read_traits(&mut table, pattern.as_deref(), report);
        table.finish(report);
        let (Some(pattern), Some(access)) = (pattern, access) else { continue };

        // Who may use a route changes; what the route is does not, so its event and its secrets stay.
        let mut replace = |methods: Methods, mut traits: Traits| {
            let mut pattern = pattern.clone();
            pattern.value.methods = methods;
            changes.iter().for_each(|change| change(&mut traits));
            if traits.lookup.is_none()
                && traits
                    .templates()
                    .flat_map(|template| template.origins())
                    .any(|origin| matches!(origin, Origin::Lookup(_)))
            {
                report.error(&pattern.place, "a `{lookup.…}` variable needs the route's `lookup`");
            }
            // A public route has no caller, for whom rows could be chosen.
            if matches!(access, Access::Public) {
                traits.visible = None;
            }
            added.push(Route { pattern, access: access.clone(), traits });
        };
        let mut left = Some(pattern.methods.clone());
        for old in routes.iter_mut().filter(|old| old.pattern.same_paths(&pattern)) {
            let (shared, old_only) = old.pattern.methods.split_by(&pattern.methods);
            let Some(shared) = shared else { continue };
            left = left.and_then(|left| left.split_by(&shared).1);
            old.pattern.value.methods = old_only.unwrap_or(Methods::Listed(Vec::new()));
            replace(shared, old.traits.clone());
        }
        if let Some(left) = left {
            let behind =
                routes.iter().find(|old| old.pattern.same_paths(&pattern) && old.pattern.methods == Methods::Any);
            replace(left, behind.map(|old| old.traits.clone()).unwrap_or_default());
        }
    }
    routes.retain(|old| old.pattern.methods != Methods::Listed(Vec::new()));
    routes.append(&mut added);
}

fn read_access(table: &mut Table, report: &mut Report) -> Option<Access> {
    let mut permissions = |key| {
        let item = table.get(key)?;
        let names = item.strings(report);
        if item.list().is_empty() || names.iter().any(|name| name.trim().is_empty()) {
            report
                .error(&item.place(), format!("`{key}` names no permission"))
                .help("for any caller with a credential, write `authenticated = true`");
        }
        for name in names.iter().filter(|name| name.contains('{')) {
            report.error(&name.place, "a permission cannot hold a variable").help("put the variable into `resource`");
        }
        Some(names)
    };
    let (all, any) = (permissions("require"), permissions("require_any"));
    let [public, closed, authenticated] =
        ["public", "closed", "authenticated"].map(|key| table.flag(key, report).unwrap_or(false));
    match (all.is_some() || any.is_some(), authenticated, public, closed) {
        (true, _, false, false) | (_, true, false, false) => {
            Some(Access::Guarded { all: all.unwrap_or_default(), any: any.unwrap_or_default() })
        }
        (false, false, true, false) => Some(Access::Public),
        (false, false, false, true) => Some(Access::Closed),
        _ => report.take(
            table.place(),
            Err("a route takes exactly one of `require`, `authenticated = true`, `public = true` and `closed = true`"),
        ),
    }
}

type Change = Box<dyn Fn(&mut Traits)>;

/// The traits that the table sets, to be laid over those of the route that it replaces.
fn read_traits(table: &mut Table, pattern: Option<&Pattern>, report: &mut Report) -> Vec<Change> {
    fn set<T: Clone + 'static>(value: Option<T>, apply: fn(&mut Traits, T)) -> Option<Change> {
        value.map(|value| Box::new(move |traits: &mut Traits| apply(traits, value.clone())) as Change)
    }
    // Without a pattern the route has an error already, and its templates have nothing to refer to.
    let mut with_pattern = |key| table.get(key).zip(pattern);
    let [resource, parent, lookup, also, visible, restriction] =
        ["resource", "parent", "lookup", "also_require", "visible_rows", "restriction"].map(&mut with_pattern);
    let template = |(item, pattern): (Item, &Pattern), report: &mut Report| {
        objects::template(item, pattern, Known::RequestAndLookup, report)
    };
    let positions = |item: Item, report: &mut Report| -> Vec<usize> {
        item.strings(report).iter().filter_map(|name| report.take(&name.place, pattern?.position(name))).collect()
    };
    let changes = [
        set(resource.and_then(|pair| template(pair, report)), |traits, template| traits.resource = Some(template)),
        set(parent.and_then(|pair| template(pair, report)), |traits, template| traits.parent = Some(template)),
        set(lookup.and_then(|(item, pattern)| objects::lookup(item, pattern, report)), |traits, lookup| {
            traits.lookup = Some(lookup)
        }),
        set(also.map(|(item, pattern)| objects::also_require(item, pattern, report)), |traits, also| {
            traits.also_require = also
        }),
        set(visible.and_then(|(item, pattern)| objects::visible(item, pattern, report)), |traits, rows| {
            traits.visible = Some(rows)
        }),
        set(restriction.and_then(|(item, pattern)| objects::restriction(item, pattern, report)), |traits, ways| {
            traits.restriction = ways
        }),
        set(table.get("handler").and_then(|item| objects::hook(item, report)), |traits, hook| {
            traits.handler = Some(hook)
        }),
        set(table.flag("shows_all", report), |traits, flag| traits.shows_all = flag),
        set(table.flag("credentials", report), |traits, flag| traits.credentials = flag),
        set(table.flag("encoded_slash", report), |traits, flag| traits.encoded_slash = flag),
        set(table.get("timeout").and_then(|item| item.parsed(report, duration)), |traits, time| {
            traits.timeout = Some(time.value)
        }),
        set(table.string("event", report), |traits, event| traits.event = Some(event.value)),
        set(table.get("category").and_then(|item| item.choice(&Category::NAMES, report)), |traits, kind| {
            traits.category = Some(kind)
        }),
        set(table.string("resource_type", report), |traits, kind| traits.resource_type = Some(kind.value)),
        set(table.string("reply_id", report), |traits, field| traits.reply_id = Some(field.value)),
        set(table.get("redact").map(|item| positions(item, report)), |traits, secret| traits.secret.extend(secret)),
    ];
    changes.into_iter().flatten().collect()
}
