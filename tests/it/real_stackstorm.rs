//! real_stackstorm
