//! icinga
