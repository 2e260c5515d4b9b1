//! real_prometheus
