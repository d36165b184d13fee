"""The slices of a mode as places: their neighbours by a graph or by coordinates, and kriging among them."""
