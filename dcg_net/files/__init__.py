"""Reading files as people save them, and writing results that read back exactly."""
