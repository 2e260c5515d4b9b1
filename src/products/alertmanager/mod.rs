//! Alertmanager.

use super::Product;

pub(super) const PRODUCT: Product = Product::named("alertmanager");
