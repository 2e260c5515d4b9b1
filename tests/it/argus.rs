//! argus
