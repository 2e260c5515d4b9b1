//! krill_pack
