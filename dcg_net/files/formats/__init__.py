"""One reader for each file format, with the helpers that only those readers use."""
