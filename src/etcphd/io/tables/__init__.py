"""Reading tables of text, Parquet and NumPy."""
