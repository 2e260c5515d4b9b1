//! real_openid
