"""How historians, loggers and spreadsheets write tables, times, numbers and quality."""
