"""The transforms, each written once, and the objectives that compose them."""
