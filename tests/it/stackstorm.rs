//! stackstorm
