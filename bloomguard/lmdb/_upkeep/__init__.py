"""Work on whole databases: deciding to build a filter, scanning, verifying and compacting."""
