//! policy_laws
