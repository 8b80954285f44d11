"""What a study keeps: its folder, the content-addressed store, and results.parquet."""
