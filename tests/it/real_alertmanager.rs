//! real_alertmanager
