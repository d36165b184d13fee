"""Delimited text, which tables and tensor files share: encodings, fields and numbers."""
