"""Long and wide tables, in text, Excel and Parquet files."""
