//! prometheus_pack
