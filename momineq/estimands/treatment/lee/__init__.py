"""Lee's bounds: `cell` trims one cell, `comparison` averages cells, and `estimand` fits them."""
