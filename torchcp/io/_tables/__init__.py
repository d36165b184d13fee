"""Tables in text, Excel and Parquet files: their bytes as frames, and a copy with the gaps patched."""
