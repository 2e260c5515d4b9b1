//! argus_pack
