//! krill
