//! real_krill
