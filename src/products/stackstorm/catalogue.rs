//! StackStorm's permission types, by the kind of resource that they speak of.

/// No permission type of StackStorm's: it stands for "administrator access required".
pub(super) const ADMIN: &str = "admin";

/// The one type that belongs to no kind of resource.
const STREAM_VIEW: &str = "stream_view";

/// A kind of resource.
#[derive(Clone, Copy)]
pub(super) struct Kind {
    /// What its uids have before the first colon.
    pub(super) name: &'static str,
    pub(super) types: &'static [&'static str],
}

/// Each type's name is its kind's and an operation's.
macro_rules! kinds {
    ($($kind:ident: $($operation:ident)+;)+) => {
        &[$(Kind {
            name: stringify!($kind),
            types: &[$(concat!(stringify!($kind), "_", stringify!($operation))),+],
        }),+]
    };
}

pub(super) const KINDS: &[Kind] = kinds! {
    runner_type: list view modify all;
    pack: list view create modify delete install uninstall register config search views_index_health all;
    sensor_type: list view modify all;
    action: list view create modify delete execute all;
    action_alias: list view create modify match help delete all;
    rule: list view create modify delete all;
    rule_enforcement: list view;
    execution: list view rerun stop all views_filters_list;
    key_value_pair: list view set delete all;
    webhook: list view create send delete all;
    timer: list view all;
    api_key: list view create modify delete all;
    trace: list view all;
    trigger: list view all;
    policy_type: list view all;
    policy: list view create modify delete all;
    inquiry: list view respond all;
};

/// The kinds whose uids are `KIND:PACK:NAME` and that inherit from their pack.
pub(super) const PACK_CONTENTS: [&str; 5] = ["sensor_type", "action", "action_alias", "rule", "policy"];

impl Kind {
    pub(super) fn named(name: &str) -> Option<Self> {
        KINDS.iter().copied().find(|kind| kind.name == name)
    }

    /// The kind that a permission type speaks of, and its operation.
    pub(super) fn of(permission: &str) -> Option<(Self, &str)> {
        KINDS.iter().find_map(|kind| {
            let operation = permission.strip_prefix(kind.name)?.strip_prefix('_')?;
            kind.types.contains(&permission).then_some((*kind, operation))
        })
    }

    /// This kind's type for an operation, if it has one.
    pub(super) fn permission(self, operation: &str) -> Option<&'static str> {
        self.types.iter().copied().find(|name| name.get(self.name.len() + 1..) == Some(operation))
    }

    /// The types that a grant on a uid of this kind may have, as `GET /v1/rbac/permission_types` lists them.
    pub(super) fn grantable(self) -> impl Iterator<Item = &'static str> {
        let contents = PACK_CONTENTS.into_iter().filter(move |name| self.name == "pack" && *name != "policy");
        let inherited = contents.filter_map(Self::named).flat_map(|kind| kind.types).filter(|name| !is_global(name));
        self.types.iter().chain(inherited).copied()
    }
}

/// Every permission type.
pub(super) fn types() -> impl Iterator<Item = &'static str> {
    KINDS.iter().flat_map(|kind| kind.types).copied().chain([STREAM_VIEW])
}

/// Whether StackStorm asks this type with no resource.
pub(super) fn is_global(permission: &str) -> bool {
    permission.ends_with("_list")
        || matches!(
            permission,
            "pack_create"
                | "pack_install"
                | "pack_uninstall"
                | "pack_register"
                | "pack_config"
                | "pack_search"
                | "pack_views_index_health"
                | "action_alias_match"
                | "action_alias_help"
                | "api_key_create"
                | STREAM_VIEW
        )
}

/// Whether a grant of this type loads without a uid. The three that are not global then allow nothing.
pub(super) fn loads_without_uid(permission: &str) -> bool {
    is_global(permission) || matches!(permission, "policy_create" | "inquiry_view" | "inquiry_respond")
}
