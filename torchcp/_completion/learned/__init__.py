"""The models that learn by hiding known values: a correction of the field, and similar rows."""
