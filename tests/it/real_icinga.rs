//! real_icinga
