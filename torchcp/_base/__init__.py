"""What every layer uses: checks of arguments, warnings, dtypes, robust sizes, and sums across ranks."""
