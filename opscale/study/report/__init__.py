"""What a study writes: the report, the tables and results.json."""
