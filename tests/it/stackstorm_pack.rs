//! stackstorm_pack
