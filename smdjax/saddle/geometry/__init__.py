"""The players' domains: the box, the simplex and the capped simplex."""
