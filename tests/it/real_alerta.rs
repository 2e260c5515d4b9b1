//! real_alerta
