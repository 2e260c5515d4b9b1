//! alerta_login
