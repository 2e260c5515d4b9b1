//! icinga_pack
