"""What a convex set is, and the linear algebra and linear programs that work on any of them."""
