"""One loop over populations of strategies, and the methods that are its settings."""
