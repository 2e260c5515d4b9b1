//! alerta_import
