"""What is on disk: the store, the ledger, the filter files and their locks."""
