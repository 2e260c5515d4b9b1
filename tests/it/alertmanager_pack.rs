//! alertmanager_pack
