"""Public: adapters. Each imports its own library, so import only the one that you use."""
